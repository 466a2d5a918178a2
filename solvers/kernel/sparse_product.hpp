// This file multiplies every time step of a set of space-time vectors by a sparse matrix.
// PETSc's product of a sparse and a dense matrix is slower on such vectors.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>

namespace wrom {

struct Product {
  std::ptrdiff_t count, size, steps;
  const std::int32_t* offsets;  // (size + 1,), with the next two a square CSR matrix
  const std::int32_t* columns;
  const double* entries;
  const double* vectors;  // (count, size, steps)
  double* result;         // (count, size, steps)
};

// Sum R runs of steps at once, each as long as T has lanes. The last runs may overlap.
template <class T, int R>
inline void multiply_runs(const Product& p) {
  constexpr std::ptrdiff_t lanes = sizeof(T) / sizeof(double);
  const std::ptrdiff_t steps = p.steps;
  double* row = p.result;
  for (std::ptrdiff_t v = 0; v < p.count; ++v) {
    const double* vector = p.vectors + v * p.size * steps;
    for (std::ptrdiff_t i = 0; i < p.size; ++i, row += steps)
      for (std::ptrdiff_t first = 0; first < steps; first += R * lanes) {
        const auto start = [=](int r) { return std::min(first + r * lanes, steps - lanes); };
        T sums[R]{}, values;
        for (std::ptrdiff_t k = p.offsets[i]; k < p.offsets[i + 1]; ++k)
          for (int r = 0; r < R; ++r) {
            std::memcpy(&values, vector + p.columns[k] * steps + start(r), sizeof(T));
            sums[r] += p.entries[k] * values;
          }
        for (int r = 0; r < R; ++r) std::memcpy(row + start(r), sums + r, sizeof(T));
      }
  }
}

// Multiply vectors of one step, R of which share each matrix entry. The last may be done twice.
template <int R>
inline void multiply_steady(const Product& p) {
  for (std::ptrdiff_t v = 0; v < p.count; v += R) {
    const std::ptrdiff_t first = std::min(v, p.count - R) * p.size;
    for (std::ptrdiff_t i = 0; i < p.size; ++i) {
      double sums[R]{};
      for (std::ptrdiff_t k = p.offsets[i]; k < p.offsets[i + 1]; ++k) {
        asm volatile("" ::: "memory");  // rows are too short for the gathers that this prevents
        for (int r = 0; r < R; ++r) sums[r] += p.entries[k] * p.vectors[first + r * p.size + p.columns[k]];
      }
      for (int r = 0; r < R; ++r) p.result[first + r * p.size + i] = sums[r];
    }
  }
}

template <class Vector>
inline void multiply(const Product& p) {
  if (p.steps == 1)
    p.count >= 6 ? multiply_steady<6>(p) : multiply_steady<1>(p);
  else if (p.steps * sizeof(double) >= sizeof(Vector))
    multiply_runs<Vector, 4>(p);
  else
    multiply_runs<double, 1>(p);
}

}  // namespace wrom
