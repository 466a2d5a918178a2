// This file solves a reduced model with non-affine terms by damped Newton, directly or in stages.
//
// Progress is judged by the next correction under the old factors (Deuflhard's natural
// monotonicity), which no scaling of the equations changes. Each correction keeps to the model's
// inequalities, as in sequential quadratic programming.
#pragma once

#include <limits>

#include "affine_solve.hpp"
#include "inequalities.hpp"
#include "quadrature_sums.hpp"

namespace wrom {

// This mirrors `wrom.online.newton.Strategy`.
enum class Strategy {
  direct,        // from the initial guess, on the true problem
  continuation,  // from the easy problem, with each stage starting where the last one ended
  path,          // the same for a limited control, with each stage starting from a prediction
  count
};

struct NonlinearBatch {
  Batch affine;  // in its result, the rows past the first n lack the non-affine terms
  std::vector<const ReducedTerm*> parts;
  Index parameters, columns;
  const double* points;  // (points, parameters)
  const double* scales;  // (n,): the weights of the unknowns in the norm
  double* checks;        // (points, n): initial guesses in, the coarser rule's solutions out
  double* sums;          // (points, 2, columns), zero on entry: by each quadrature rule
  Strategy strategy;
  const Inequalities* inequalities;
  const double* bounds;  // (points, inequalities)
};

template <class Vector>
class Newton {
 public:
  explicit Newton(NonlinearBatch& batch)
      : batch_(batch), n_(batch.affine.n), stride_((n_ + 2 * tile - 1) / tile * tile),
        affine_(batch.affine.rows * n_), lu_((n_ + tile) * stride_), pivots_(n_),
        active_(*batch.inequalities, n_) {
    for (const ReducedTerm* part : batch.parts) parts_.emplace_back(*part);
    for (auto* each : {&x_, &trial_, &step_, &next_, &kept_, &heading_}) each->resize(stride_);
  }

  void solve(Index point) {
    const Batch& a = batch_.affine;
    point_ = batch_.points + point * batch_.parameters, load_ = a.loads + point * a.rows;
    bounds_ = batch_.bounds + point * batch_.inequalities->count;
    for (Index i = 0; i < a.rows; ++i)
      sum_row(a.matrices + i * a.terms * n_, a.thetas + point * a.terms, a.terms, n_, &affine_[i * n_]);
    double *result = a.result + point * a.rows, *check = batch_.checks + point * n_;
    std::copy_n(check, n_, kept_.begin());
    if (!found()) {
      std::fill_n(result, a.rows, std::numeric_limits<double>::quiet_NaN());
      std::copy_n(result, n_, check);
      return;
    }
    if (parts_.empty()) std::fill(next_.begin(), next_.end(), 0.0);
    else correction(x_, 1, next_);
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
  static constexpr Index most_steps = 40, steps_of_a_stage = 15, most_stages = 39;
  static constexpr Index corrector_steps = 8, stages_of_a_path = 400;
  static constexpr double shortest = 1e-3, shortest_on_path = 1e-5;  // stages, in `ease`
  static constexpr double corrector_tolerance = 1e-8, probe = 1e-7;
  static constexpr double log_easiest = 18.420680743952367;  // of `proximal_map.EASIEST`

  NonlinearBatch& batch_;
  Index n_, stride_;
  Numbers affine_, lu_, x_, trial_, step_, next_, kept_, heading_;
  std::vector<Index> pivots_;
  std::vector<QuadratureSums<Vector>> parts_;
  ActiveSet active_;
  const double *point_ = nullptr, *load_ = nullptr, *bounds_ = nullptr;

  // Solve in stages, and shorten those that fail. All share one call, as every call is inlined.
  bool found() {
    const bool on_path = batch_.strategy == Strategy::path;
    double ease = batch_.strategy == Strategy::direct ? 0 : 1, reached = ease, stride = 0.25, leap = 0;
    x_ = kept_;
    for (Index stage = 0; stage < (on_path ? stages_of_a_path : most_stages); ++stage) {
      if (const Index steps = iterate(ease, on_path && stage > 0 && !leap)) {
        if (ease == 0) return true;
        if (on_path) take_heading(ease);
        stride = leap ? leap : stride * (!on_path ? 1.5 : stage == 0 ? 1 : steps <= 3 ? 2 : 1.2);
        reached = ease, kept_ = x_, leap = 0;
      } else if (stage == 0 || (leap && ease == 0)) {
        return false;
      } else if (leap || (stride = (reached - ease) / 3) < (on_path ? shortest_on_path : shortest)) {
        if (!on_path) return false;
        leap = leap ? 3 * leap : shortest;  // the path turns back here, so look for it further on
      }
      ease = std::max(0.0, reached - (leap ? leap : stride));
      // While the active set stays the same, the solution is nearly linear in α.
      const double share = std::expm1((ease - reached) * log_easiest) / log_easiest;
      for (Index i = 0; i < n_; ++i) x_[i] = kept_[i] + share * heading_[i];
    }
    return false;
  }

  // Differentiate the solution by `ease`, with the factors and the correction that `iterate` left.
  void take_heading(double ease) {
    move_to(ease + probe);
    correction(x_, 0, heading_);
    for (Index i = 0; i < n_; ++i) heading_[i] = (heading_[i] - step_[i]) / probe;
  }

  void move_to(double ease) {
    for (auto& part : parts_) part.move_to(point_, batch_.parameters, ease), part.read(x_.data());
  }

  // Return the number of iterations, or 0 if they fail. From a `predicted` start the steps are
  // whole, and go on until the active set is exact: a shorter stage is cheaper than a search.
  Index iterate(double ease, bool predicted) {
    move_to(ease);
    const bool is_rough = ease && batch_.strategy != Strategy::path;
    const double wanted = is_rough ? stage_tolerance : tolerance;
    const Index most = predicted ? corrector_steps : is_rough ? steps_of_a_stage : most_steps;
    double before = std::numeric_limits<double>::infinity();
    bool fresh = true;
    for (Index k = 1; k <= most; ++k) {
      if (fresh) factor(), correction(x_, 0, step_);
      const double size = norm(step_), whole = norm(x_);
      if (!std::isfinite(size)) return 0;
      for (Index i = 0; i < n_ && parts_.empty(); ++i) x_[i] += step_[i];
      if (parts_.empty() || size <= wanted * whole) return k;
      if (predicted && size > 2 * before && size > round_off * whole) return 0;
      double length = 1, after;
      for (;; length /= 2) {
        for (Index i = 0; i < n_; ++i) trial_[i] = x_[i] + length * step_[i];
        for (auto& part : parts_) part.read(trial_.data());
        correction(trial_, 0, next_);
        after = norm(next_);
        // At a kink no step need pass the test: a short one then changes the active set.
        const bool anyway = predicted || !fresh || length < 0.1 || size < round_off * whole;
        if (after < (1 - length / 4) * size || (anyway && std::isfinite(after))) break;
        if (length < 1e-4) return 0;
      }
      x_.swap(trial_), step_.swap(next_), before = size;
      if (fresh && size < round_off * whole && after > size / 2) return k;
      if (predicted && ease && after <= corrector_tolerance * whole) return k;
      fresh = length < 1 || after > (predicted ? corrector_tolerance * whole : good_contraction * size);
    }
    return 0;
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
    active_.clear();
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
    back_substitute(result.data());
    if (!batch_.inequalities->count) return;
    for (Index i = 0; i < n_; ++i) result[i] += x[i];
    const bool met = active_.project(result.data(), bounds_, [&](double* v) { back_substitute(v); });
    for (Index i = 0; i < n_; ++i)
      result[i] = met ? result[i] - x[i] : std::numeric_limits<double>::quiet_NaN();
  }

  void back_substitute(double* result) const {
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
