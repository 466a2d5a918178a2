// This file runs the lists of operations that wrom.algebra.tape records, with NumPy's meaning.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace wrom {

using Index = std::ptrdiff_t;

// Each operation is listed with its name in Python, and its value for the arguments a, b and c.
#define WROM_OPERATIONS(X)                                                                    \
  X(add, "+", a + b) X(multiply, "*", a * b) X(divide, "/", a / b) X(power, "^", std::pow(a, b)) \
  X(square, "^2", a * a) X(cube, "^3", a * a * a) X(inverse, "^-1", 1 / a)                    \
  X(less, "<", a < b) X(at_most, "<=", a <= b) X(greater, ">", a > b) X(at_least, ">=", a >= b) \
  X(equal, "==", a == b) X(unequal, "!=", a != b) X(both, "and", (a != 0) & (b != 0))         \
  X(either, "or", (a != 0) | (b != 0)) X(negation, "not", a == 0)                             \
  X(sin, "sin", std::sin(a)) X(cos, "cos", std::cos(a)) X(tan, "tan", std::tan(a))            \
  X(asin, "asin", std::asin(a)) X(acos, "acos", std::acos(a)) X(atan, "atan", std::atan(a))   \
  X(atan2, "atan2", std::atan2(a, b)) X(sinh, "sinh", std::sinh(a))                           \
  X(cosh, "cosh", std::cosh(a)) X(tanh, "tanh", std::tanh(a)) X(exp, "exp", std::exp(a))      \
  X(log, "log", std::log(a)) X(log10, "log10", std::log10(a)) X(sqrt, "sqrt", std::sqrt(a))   \
  X(erf, "erf", std::erf(a)) X(abs, "abs", std::fabs(a))                                      \
  X(sign, "sign", a > 0 ? 1.0 : a < 0 ? -1.0 : a) X(floor, "floor", std::floor(a))            \
  X(ceil, "ceil", std::ceil(a)) X(min, "min", (a < b) | (a != a) ? a : b)                     \
  X(max, "max", (a > b) | (a != a) ? a : b) X(where, "where", a != 0 ? b : c)

#define WROM_CODE(code, name, value) code,
enum class Operation : std::int32_t { WROM_OPERATIONS(WROM_CODE) count };
#define WROM_NAME(code, name, value) name,
constexpr const char* operation_names[] = {WROM_OPERATIONS(WROM_NAME)};

struct Step {
  Operation operation;
  std::int32_t a, b, c, result;  // registers
};

// A Tape is a list of operations. Its registers hold the inputs, the constants, then the results.
struct Tape {
  Index inputs = 0;
  std::vector<double> constants;
  std::vector<Step> steps;
  std::vector<std::int32_t> outputs;

  Index registers() const { return inputs + Index(constants.size() + steps.size()); }
};

// Run the steps on registers of `width` numbers each.
template <Index width>
inline void run(const std::vector<Step>& steps, double* registers) {
  for (const Step& step : steps) {
    const double *as = registers + step.a * width, *bs = registers + step.b * width;
    const double* cs = registers + step.c * width;
    double* __restrict result = registers + step.result * width;
    switch (step.operation) {
#define WROM_CASE(code, name, value)                               \
  case Operation::code:                                            \
    for (Index k = 0; k < width; ++k) {                            \
      [[maybe_unused]] const double a = as[k], b = bs[k], c = cs[k]; \
      result[k] = value;                                           \
    }                                                              \
    break;
      WROM_OPERATIONS(WROM_CASE)
      default:
        break;
    }
  }
}

// Evaluate the tape at one point, with `registers` as scratch space.
inline void run_once(const Tape& tape, const double* inputs, double* registers, double* outputs) {
  for (Index k = 0; k < tape.inputs; ++k) registers[k] = inputs[k];
  for (std::size_t k = 0; k < tape.constants.size(); ++k)
    registers[tape.inputs + k] = tape.constants[k];
  run<1>(tape.steps, registers);
  for (std::size_t k = 0; k < tape.outputs.size(); ++k) outputs[k] = registers[tape.outputs[k]];
}

}  // namespace wrom
