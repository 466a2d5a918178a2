// This file evaluates a linear model at one point, as `TruncatedSystem` does in Python at many.
#pragma once

#include "affine_solve.hpp"
#include "tape.hpp"

namespace wrom {

// The squared norms are in the order of `wrom.online.names.SQUARES`.
enum Square : Index { misfit, state_l2, control_l2, state_norm, adjoint_norm, square_count };

// A Form is one affine term of a squared norm, stored on the unknowns that it involves.
struct Form {
  Index owner;
  std::vector<Index> support;
  std::vector<double> entries;

  Form(Index owner, const double* matrix, Index width) : owner(owner) {
    for (Index i = 0; i < width; ++i)
      for (Index j = 0; j < width; ++j)
        if (matrix[i * width + j] != 0 || matrix[j * width + i] != 0) {
          support.push_back(i);
          break;
        }
    for (Index i : support)
      for (Index j : support) entries.push_back(matrix[i * width + j]);
  }

  // Evaluate the quadratic form at z, with `product` as scratch space.
  double at(const double* z, double* __restrict product) const {
    const Index size = Index(support.size());
    std::fill_n(product, size, 0.0);
    for (Index i = 0; i < size; ++i) {
      const double factor = z[support[i]], *row = &entries[i * size];
      for (Index j = 0; j < size; ++j) product[j] += factor * row[j];
    }
    double sum = 0;
    for (Index j = 0; j < size; ++j) sum += product[j] * z[support[j]];
    return sum;
  }
};

struct LinearModel {
  Index rows, terms, n, width, outputs;  // z has `width` entries: the n unknowns, then the data
  Tape thetas, factors;
  Tape errors;  // of the point, its answers, its indicator and the calibration
  std::vector<double> calibration;
  std::vector<double> matrices, loads, stiffness, output_rows, low, high;
  std::vector<Form> forms;
  std::vector<std::int32_t> row_owners;
  double optimizes, estimate_factor, estimate_floor;

  Index answers() const { return 3 + outputs + 1 + Index(errors.outputs.size()); }
};

struct PointEvaluation {
  const LinearModel& model;
  const double* point;
  double* answers;  // the quantities, the outputs, the estimate and the errors
  bool answered;    // false if the system needs pivoting
};

inline double squared(const double* values, Index count) {
  double sum = 0;
  for (Index k = 0; k < count; ++k) sum += values[k] * values[k];
  return sum;
}

inline double larger(double a, double b) { return (a > b) | (a != a) ? a : b; }

inline void answer(PointEvaluation& question) {
  const LinearModel& model = question.model;
  const Index rows = model.rows, width = model.width, n = model.n;
  const Index theta_count = Index(model.thetas.outputs.size());
  const Index factor_count = Index(model.factors.outputs.size());
  thread_local std::vector<double> memory;
  memory.resize(theta_count + factor_count + 2 * rows + 2 * width +
                std::max({model.thetas.registers(), model.factors.registers(),
                          model.errors.registers()}));
  double *thetas = memory.data(), *factors = thetas + theta_count;
  double *__restrict load = factors + factor_count, *solved = load + rows, *z = solved + rows;
  double *scratch = z + width, *registers = scratch + width;

  run_once(model.thetas, question.point, registers, thetas);
  run_once(model.factors, question.point, registers, factors);
  sum_row(model.loads.data(), thetas + model.terms, theta_count - model.terms, rows, load);
  Batch batch{1, rows, model.terms, n, model.matrices.data(), thetas, load, solved, {}};
  solve_lanes<double>(batch, 0);
  if (!(question.answered = batch.rejected.empty())) return;

  std::copy_n(factors, width - n, std::copy_n(solved, n, z));
  const double* factor = factors + width - n;
  double squares[square_count] = {}, *answers = question.answers;
  for (const Form& form : model.forms) squares[form.owner] += *factor++ * form.at(z, scratch);
  for (double& square : squares) square = larger(square, 0);
  std::fill_n(answers + 3, model.outputs, 0.0);
  const double* row = model.output_rows.data();
  for (Index owner : model.row_owners) {
    double sum = 0;
    for (Index j = 0; j < width; ++j) sum += *row++ * z[j];
    answers[3 + owner] += *factor++ * sum;
  }
  const double alpha = *factor;
  answers[0] = (squares[misfit] + model.optimizes * squares[control_l2] / alpha) / 2;
  answers[1] = std::sqrt(squares[state_l2]);
  answers[2] = std::sqrt(squares[control_l2]) / alpha;

  const Index sketched = (rows - n) / 3;
  double residuals[3], stiffness = 0;
  for (Index k = 0; k < 3; ++k)
    residuals[k] = std::sqrt(squared(solved + n + k * sketched, sketched)) /
                   (std::sqrt(squares[control_l2 + k]) + 1e-300);
  for (Index q = 0; q < model.terms; ++q) stiffness += thetas[q] * model.stiffness[q];
  const double indicator = std::sqrt(squared(residuals + 1, 2)) / std::fabs(stiffness);
  answers[3 + model.outputs] =
      larger(larger(model.estimate_factor * indicator, residuals[0]), model.estimate_floor);
  double* given = std::copy_n(question.point, model.thetas.inputs, registers);
  given = std::copy_n(answers, 3 + model.outputs, given);
  *given++ = indicator;
  std::copy(model.calibration.begin(), model.calibration.end(), given);
  run_once(model.errors, registers, registers, answers + 4 + model.outputs);
}

}  // namespace wrom
