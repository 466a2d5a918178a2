// This file adds linear inequalities to a factored optimality system, by the dual active-set method
// of Goldfarb and Idnani (1983). It solves, for multipliers λ ≥ 0 that vanish where a row is slack,
//
//     K x + Σ λ_i push_i = load,      row_i · x - compliance_i λ_i ≤ bound_i.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "tape.hpp"

namespace wrom {

// This mirrors `wrom.programs.dense.Inequalities`. A row's push is the same numbers, in other places.
struct Inequalities {
  Index count, width;
  std::vector<double> rows;         // (count, width)
  std::vector<std::int32_t> spans;  // (count, 3): the first unknown and equation, and the length
  std::vector<double> compliance, slack, most;
};

class ActiveSet {
 public:
  ActiveSet(const Inequalities& all, Index n) : all_(all), n_(n), is_held_(all.count) {}

  // Forget the rows that hold, as new factors of K require.
  void clear() {
    for (const Held& each : held_) is_held_[each.row] = 0;
    held_.clear();
  }

  // Move x, the solution without inequalities, to that with them. `solve` applies K⁻¹ in place.
  template <class Solve>
  bool project(double* x, const double* bounds, const Solve& solve) {
    bounds_ = bounds, pool_.clear();
    resume(x);
    for (Index steps = 0; steps < 2000 + 100 * n_;) {
      const Index row = worst(x);
      if (row < 0) return true;
      if (!add(row, x, solve, steps)) break;
    }
    clear();
    return false;
  }

  void multipliers(double* result) const {
    for (const Held& each : held_) result[each.row] = each.multiplier;
  }

 private:
  using Numbers = std::vector<double>;
  struct Held {
    Index row;
    double multiplier;
    Numbers response;  // K⁻¹ push
    Numbers factor;    // its row of the Cholesky factor of the Schur complement
  };
  static constexpr double dependent = 1e-13, never = std::numeric_limits<double>::infinity();
  static constexpr std::size_t pooled = 256;

  const Inequalities& all_;
  Index n_;
  const double* bounds_ = nullptr;
  std::vector<Held> held_;
  std::vector<char> is_held_;
  std::vector<std::pair<double, Index>> pool_;  // the rows that the last full scan found violated
  Numbers along_, changes_;

  static double dot(const double* a, const double* b, Index count) {
    double sums[8]{}, sum = 0;
    Index j = 0;
    for (; j + 8 <= count; j += 8)
      for (Index r = 0; r < 8; ++r) sums[r] += a[j + r] * b[j + r];
    for (; j < count; ++j) sum += a[j] * b[j];
    for (double each : sums) sum += each;
    return sum;
  }

  double read(Index row, const double* x) const {
    return dot(&all_.rows[row * all_.width], x + all_.spans[3 * row], all_.spans[3 * row + 2]);
  }

  void subtract(double share, const Numbers& response, double* x) const {
    for (Index i = 0; i < n_; ++i) x[i] -= share * response[i];
  }

  // Solve with the Schur complement: `along_` takes the first half of that, and `changes_` both.
  void solve_held() {
    const Index count = held_.size();
    for (Index i = 0; i < count; ++i)
      along_[i] = (along_[i] - dot(held_[i].factor.data(), along_.data(), i)) / held_[i].factor[i];
    changes_ = along_;
    for (Index i = count - 1; i >= 0; --i) {
      const double own = changes_[i] /= held_[i].factor[i];
      for (Index j = 0; j < i; ++j) changes_[j] -= held_[i].factor[j] * own;
    }
  }

  // Keep the rows that held at the last call, but for any that would now pull.
  void resume(double* x) {
    while (!held_.empty()) {
      along_.clear();
      for (const Held& each : held_) along_.push_back(read(each.row, x) - bounds_[each.row]);
      solve_held();
      const auto least = std::min_element(changes_.begin(), changes_.end());
      if (!(*least < 0)) break;
      drop(least - changes_.begin());
    }
    for (std::size_t k = 0; k < held_.size(); ++k)
      subtract(held_[k].multiplier = changes_[k], held_[k].response, x);
  }

  // Return the row that is most violated, in units of its slack, or -1.
  Index worst(const double* x) {
    const auto excess = [&](Index row) {
      return is_held_[row] ? 0 : (read(row, x) - bounds_[row]) / all_.slack[row];
    };
    std::size_t kept = 0;
    for (const auto& each : pool_)
      if (const double own = excess(each.second); own > 1) pool_[kept++] = {-own, each.second};
    pool_.resize(kept);
    for (Index row = 0; row < all_.count && !kept; ++row)
      if (const double own = excess(row); own > 1) pool_.push_back({-own, row});
    if (pool_.size() > pooled) {
      std::nth_element(pool_.begin(), pool_.begin() + pooled, pool_.end());
      pool_.resize(pooled);
    }
    return pool_.empty() ? -1 : std::min_element(pool_.begin(), pool_.end())->second;
  }

  // Raise a row's multiplier until the row holds, and drop the others whose own fall to zero.
  template <class Solve>
  bool add(Index row, double* x, const Solve& solve, Index& steps) {
    Held added{row, 0, Numbers(n_), {}};
    std::copy_n(&all_.rows[row * all_.width], all_.spans[3 * row + 2],
                &added.response[all_.spans[3 * row + 1]]);
    solve(added.response.data());
    const double own = read(row, added.response.data()), compliance = all_.compliance[row];
    for (;; ++steps) {
      const Index count = held_.size();
      along_.clear();
      for (const Held& each : held_) along_.push_back(read(each.row, added.response.data()));
      solve_held();
      const double left = own - dot(along_.data(), along_.data(), count);
      const double curvature = (left > dependent * std::fabs(own) ? left : 0) + compliance;
      const double excess = read(row, x) - bounds_[row] - compliance * added.multiplier;
      double length = curvature > 0 ? std::max(excess, 0.0) / curvature : never;
      Index leaving = -1;
      for (Index k = 0; k < count; ++k)
        if (changes_[k] > 0 && held_[k].multiplier < length * changes_[k])
          length = held_[k].multiplier / changes_[k], leaving = k;
      if (!(length < never)) return false;
      subtract(length, added.response, x), added.multiplier += length;
      for (Index k = 0; k < count; ++k) {
        subtract(-length * changes_[k], held_[k].response, x);
        held_[k].multiplier = std::max(0.0, held_[k].multiplier - length * changes_[k]);
      }
      if (leaving >= 0) {
        drop(leaving);
        continue;
      }
      added.factor = along_, added.factor.push_back(std::sqrt(curvature));
      held_.push_back(std::move(added)), is_held_[row] = 1, ++steps;
      return std::all_of(held_.begin(), held_.end(), [&](const Held& each) {
        return all_.compliance[each.row] * each.multiplier <= all_.most[each.row];
      });
    }
  }

  // Remove a row, and restore the factor's triangle by Givens rotations.
  void drop(Index k) {
    is_held_[held_[k].row] = 0;
    held_.erase(held_.begin() + k);
    for (const Index count = held_.size(); k < count; ++k) {
      Numbers& own = held_[k].factor;
      const double size = std::hypot(own[k], own[k + 1]), c = own[k] / size, s = own[k + 1] / size;
      for (Index i = k; i < count; ++i) {
        double &a = held_[i].factor[k], &b = held_[i].factor[k + 1];
        const double first = c * a + s * b;
        b = c * b - s * a, a = first;
      }
      own.pop_back();
    }
  }
};

}  // namespace wrom
