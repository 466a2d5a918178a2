// This file solves a reduced model with non-affine terms by damped Newton, or else by continuation.
//
// Progress is judged by the next correction under the old factors (Deuflhard's natural
// monotonicity), which no scaling of the equations changes.
#pragma once

#include <limits>

#include "affine_solve.hpp"
#include "quadrature_sums.hpp"

namespace wrom {

struct NonlinearBatch {
  Batch affine;  // in its result, the rows past the first n lack the non-affine terms
  std::vector<const ReducedTerm*> parts;
  Index parameters, columns;
  const double* points;  // (points, parameters)
  const double* scales;  // (n,): the weights of the unknowns in the norm
  double* checks;        // (points, n): initial guesses in, the coarser rule's solutions out
  double* sums;          // (points, 2, columns), zero on entry: by each quadrature rule
};

template <class Vector>
class Newton {
 public:
  explicit Newton(NonlinearBatch& batch)
      : batch_(batch), n_(batch.affine.n), stride_((n_ + 2 * tile - 1) / tile * tile),
        affine_(batch.affine.rows * n_), lu_((n_ + tile) * stride_), pivots_(n_) {
    for (const ReducedTerm* part : batch.parts) parts_.emplace_back(*part);
    for (auto* each : {&x_, &trial_, &step_, &next_, &kept_}) each->resize(stride_);
  }

  void solve(Index point) {
    const Batch& a = batch_.affine;
    point_ = batch_.points + point * batch_.parameters, load_ = a.loads + point * a.rows;
    for (Index i = 0; i < a.rows; ++i)
      sum_row(a.matrices + i * a.terms * n_, a.thetas + point * a.terms, a.terms, n_, &affine_[i * n_]);
    double *result = a.result + point * a.rows, *check = batch_.checks + point * n_;
    std::copy_n(check, n_, kept_.begin());
    if (!continued()) {
      std::fill_n(result, a.rows, std::numeric_limits<double>::quiet_NaN());
      std::copy_n(result, n_, check);
      return;
    }
    correction(x_, 1, next_);
    for (Index i = 0; i < n_; ++i) result[i] = x_[i], check[i] = x_[i] + next_[i];
    for (Index i = n_; i < a.rows; ++i) result[i] = left_of_row(i, x_);
    for (auto& part : parts_)
      for (Index rule = 0; rule < 2; ++rule)
        part.add_sums(rule, batch_.sums + (2 * point + rule) * batch_.columns);
  }

 private:
  using Numbers = std::vector<double>;
  static constexpr double tolerance = 1e-10, stage_tolerance = 1e-4, round_off = 1e-7;
  static constexpr double good_contraction = 0.03;  // below it, the old LU factors are reused
  static constexpr Index most_steps = 40, steps_of_a_stage = 15, most_stages = 40;

  NonlinearBatch& batch_;
  Index n_, stride_;
  Numbers affine_, lu_, x_, trial_, step_, next_, kept_;
  std::vector<Index> pivots_;
  std::vector<QuadratureSums<Vector>> parts_;
  const double *point_ = nullptr, *load_ = nullptr;

  // Try the true problem, and else continue from the easy one, shortening the stages that fail.
  bool continued() {
    double ease = 0, reached = -1, stride = 0.25;
    for (Index stage = 0; stage < most_stages && stride > 1e-3; ++stage) {
      x_ = kept_;
      if (iterate(ease)) {
        if (ease == 0) return true;
        reached = ease, stride *= 1.5, kept_ = x_;
      } else if (reached >= 0) {
        stride = (reached - ease) / 3;
      } else if (stage > 0) {
        return false;
      }
      ease = reached < 0 ? 1 : std::max(0.0, reached - stride);
    }
    return false;
  }

  bool iterate(double ease) {
    for (auto& part : parts_) part.move_to(point_, batch_.parameters, ease), part.read(x_.data());
    bool fresh = true;
    for (Index k = 0; k < (ease ? steps_of_a_stage : most_steps); ++k) {
      if (fresh) factor(), correction(x_, 0, step_);
      const double size = norm(step_), whole = norm(x_);
      if (!std::isfinite(size)) return false;
      if (size <= (ease ? stage_tolerance : tolerance) * whole) return true;
      double length = 1, after;
      for (;; length /= 2) {
        for (Index i = 0; i < n_; ++i) trial_[i] = x_[i] + length * step_[i];
        for (auto& part : parts_) part.read(trial_.data());
        correction(trial_, 0, next_);
        after = norm(next_);
        // At a kink no step need pass the test: a short one then changes the active set.
        const bool anyway = !fresh || length < 0.1 || size < round_off * whole;
        if (after < (1 - length / 4) * size || (anyway && std::isfinite(after))) break;
        if (length < 1e-4) return false;
      }
      x_.swap(trial_), step_.swap(next_);
      if (fresh && size < round_off * whole && after > size / 2) return true;
      fresh = length < 1 || after > good_contraction * size;
    }
    return false;
  }

  double norm(const Numbers& x) const {
    double sum = 0;
    for (Index i = 0; i < n_; ++i) sum += x[i] * x[i] * batch_.scales[i] * batch_.scales[i];
    return std::sqrt(sum);
  }

  double left_of_row(Index i, const Numbers& x) const {
    double left = load_[i];
    for (Index j = 0; j < n_; ++j) left -= affine_[i * n_ + j] * x[j];
    return left;
  }

  void factor() {
    std::fill(lu_.begin(), lu_.end(), 0.0);
    for (Index i = 0; i < n_; ++i) std::copy_n(&affine_[i * n_], n_, &lu_[i * stride_]);
    for (auto& part : parts_) part.add_tangent(lu_.data(), stride_);
    for (Index k = 0; k < n_; ++k) {
      Index best = k;
      for (Index i = k + 1; i < n_; ++i)
        if (std::fabs(lu_[i * stride_ + k]) > std::fabs(lu_[best * stride_ + k])) best = i;
      double* __restrict pivot = &lu_[k * stride_];
      if ((pivots_[k] = best) != k) std::swap_ranges(pivot, pivot + n_, &lu_[best * stride_]);
      pivot[k] = 1 / pivot[k];
      const Index end = k + 1 + (n_ - k - 1 + tile - 1) / tile * tile;  // within the padding
      for (Index i = k + 1; i < n_; ++i) {
        double* __restrict row = &lu_[i * stride_];
        const double share = row[k] *= pivot[k];
        for (Index j = k + 1; j < end; j += tile)
          for (Index r = 0; r < tile; ++r) row[j + r] -= share * pivot[j + r];
      }
    }
  }

  // Compute Newton's correction under a quadrature rule, at the x that the parts have last read.
  void correction(const Numbers& x, Index rule, Numbers& result) {
    for (Index i = 0; i < n_; ++i) result[i] = left_of_row(i, x);
    for (auto& part : parts_) part.subtract_loads(rule, result.data());
    for (Index i = 0; i < n_; ++i) {
      std::swap(result[i], result[pivots_[i]]);
      double sum = 0;
      for (Index j = 0; j < i; ++j) sum += lu_[i * stride_ + j] * result[j];
      result[i] -= sum;
    }
    for (Index i = n_ - 1; i >= 0; --i) {
      double sum = 0;
      for (Index j = i + 1; j < n_; ++j) sum += lu_[i * stride_ + j] * result[j];
      result[i] = (result[i] - sum) * lu_[i * stride_ + i];
    }
  }
};

template <class Vector>
inline void solve_each(NonlinearBatch& batch) {
  Newton<Vector> newton(batch);
  for (Index point = 0; point < batch.affine.points; ++point) newton.solve(point);
}

}  // namespace wrom
