// This file sums A = sum_q theta_q A_q, solves A x = b by LU without pivoting, and checks x.
//
// The code is written once over a number type T. With T a vector, each lane is another parameter
// point. With T = double it solves one point, and the compiler vectorises along rows.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <memory>
#include <new>
#include <vector>

namespace wrom {

struct Batch {
  std::ptrdiff_t points, rows, terms, n;
  const double* matrices;  // (rows, terms, n); rows past the first n only get a residual
  const double* thetas;    // (points, terms)
  const double* loads;     // (points, rows)
  double* result;          // (points, rows): x, then the residuals
  std::vector<std::ptrdiff_t> rejected;  // points whose solution fails the check
};

using Index = std::ptrdiff_t;

// This is the largest componentwise backward error accepted, a few hundred roundings.
constexpr double accepted_error = 1e-13;
constexpr Index panel = 4;

template <class T>
inline void sum_row(const double* __restrict m, const T* __restrict theta, Index terms, Index n,
                    T* __restrict row) {
  for (Index j = 0; j < n; ++j) row[j] = T{};
  Index q = 0;
  for (; q + 4 <= terms; q += 4, m += 4 * n) {
    const T a = theta[q], b = theta[q + 1], c = theta[q + 2], d = theta[q + 3];
    for (Index j = 0; j < n; ++j)
      row[j] += a * m[j] + b * m[n + j] + c * m[2 * n + j] + d * m[3 * n + j];
  }
  for (; q < terms; ++q, m += n) {
    const T a = theta[q];
    for (Index j = 0; j < n; ++j) row[j] += a * m[j];
  }
}

// Eliminate the `panel` columns from k on in R rows, with the finished pivot rows u.
template <class T, int R>
inline void eliminate(T* __restrict rows, const T* __restrict u, Index k, Index width) {
  T l[R][panel];
  for (int r = 0; r < R; ++r)
    for (Index p = 0; p < panel; ++p) {
      T entry = rows[r * width + k + p];
      for (Index s = 0; s < p; ++s) entry -= l[r][s] * u[s * width + k + p];
      l[r][p] = entry * u[p * width + k + p];
    }
  for (Index j = k + panel; j < width; ++j) {
    const T a = u[j], b = u[width + j], c = u[2 * width + j], d = u[3 * width + j];
    for (int r = 0; r < R; ++r)
      rows[r * width + j] -= l[r][0] * a + l[r][1] * b + l[r][2] * c + l[r][3] * d;
  }
}

// Solve n rows of `width` in `a`, with the load in column n. Pivots give way to their inverses.
template <class T>
inline void solve_in_place(T* a, Index n, Index width, T* __restrict x) {
  for (Index k = 0; k < n; k += panel) {
    const Index end = std::min(k + panel, n);
    for (Index p = k; p < end; ++p) {
      T* __restrict pivot = a + p * width;
      pivot[p] = 1.0 / pivot[p];
      for (Index i = p + 1; i < end; ++i) {
        T* __restrict row = a + i * width;
        const T factor = row[p] * pivot[p];
        for (Index j = p + 1; j < width; ++j) row[j] -= factor * pivot[j];
      }
    }
    Index i = end;
    for (; i + 4 <= n; i += 4) eliminate<T, 4>(a + i * width, a + k * width, k, width);
    for (; i < n; ++i) eliminate<T, 1>(a + i * width, a + k * width, k, width);
  }
  for (Index i = n - 1; i >= 0; --i) {
    const T* row = a + i * width;
    T sum = row[n];
    for (Index j = i + 1; j < n; ++j) sum -= row[j] * x[j];
    x[i] = sum * row[i];
  }
}

inline double* workspace(std::size_t doubles) {
  thread_local std::vector<double> memory;
  if (memory.size() < doubles + 8) memory.resize(doubles + 8);
  void* start = memory.data();
  std::size_t room = memory.size() * sizeof(double);
  return static_cast<double*>(std::align(64, doubles * sizeof(double), start, room));
}

// Solve the systems of the parameter points from `first` on, as many as T has lanes.
template <class T>
inline void solve_lanes(Batch& batch, Index first) {
  constexpr Index lanes = sizeof(T) / sizeof(double);
  const Index n = batch.n, rows = batch.rows, terms = batch.terms, width = n + 1;
  double* memory = workspace(lanes * (2 * n * width + 2 * rows + terms + n));
  T* original = reinterpret_cast<T*>(memory);
  T *lu = original + n * width, *load = lu + n * width, *out = load + rows;
  T *theta = out + rows, *spare = theta + terms;
  const auto lane_of = [](T* values, Index k, Index lane) -> double& {
    return reinterpret_cast<double*>(values + k)[lane];
  };
  const Index filled = std::min(lanes, batch.points - first);
  for (Index lane = 0; lane < lanes; ++lane) {
    const Index point = first + std::min(lane, filled - 1);
    for (Index q = 0; q < terms; ++q) lane_of(theta, q, lane) = batch.thetas[point * terms + q];
    for (Index i = 0; i < rows; ++i) lane_of(load, i, lane) = batch.loads[point * rows + i];
  }

  for (Index i = 0; i < n; ++i) {
    T* row = original + i * width;
    sum_row(batch.matrices + i * terms * n, theta, terms, n, row);
    row[n] = load[i];
    std::memcpy(lu + i * width, row, width * sizeof(T));
  }
  solve_in_place(lu, n, width, out);

  T violations{};
  for (Index i = 0; i < rows; ++i) {
    if (i >= n) sum_row(batch.matrices + i * terms * n, theta, terms, n, spare);
    const T* row = i < n ? original + i * width : spare;
    T residual = load[i], squares = load[i] * load[i];
    for (Index j = 0; j < n; ++j) {
      const T product = row[j] * out[j];
      residual -= product;
      squares += product * product;
    }
    if (i >= n) {
      out[i] = residual;
    } else {  // written so that NaN and overflow count as violations
      const T margin = accepted_error * accepted_error * squares - residual * residual;
      violations += (margin >= 0.0) & (squares < 1e300) ? T{} : T{} + 1.0;
    }
  }
  spare[0] = violations;
  for (Index lane = 0; lane < filled; ++lane) {
    for (Index i = 0; i < rows; ++i) batch.result[(first + lane) * rows + i] = lane_of(out, i, lane);
    if (lane_of(spare, 0, lane) != 0) batch.rejected.push_back(first + lane);
  }
}

using Two = double __attribute__((vector_size(16)));
using Four = double __attribute__((vector_size(32)));
using Eight = double __attribute__((vector_size(64)));

template <class Vector>
inline void solve_batch(Batch& batch) {
  constexpr Index lanes = sizeof(Vector) / sizeof(double);
  // Lanes multiply the working set; past this size it leaves the cache and rows do better.
  const bool across = batch.n <= 100;
  Index first = 0;
  for (; across && 2 * (batch.points - first) > lanes; first += lanes)
    solve_lanes<Vector>(batch, first);
  for (; first < batch.points; ++first) solve_lanes<double>(batch, first);
}

}  // namespace wrom
