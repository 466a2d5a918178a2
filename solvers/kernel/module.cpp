// This file defines wrom.native._kernel (see its stub), and picks the instruction set.
#include "arguments.hpp"  // first, as Python.h must be

#include "affine_solve.hpp"
#include "newton.hpp"
#include "single_point.hpp"
#include "sparse_product.hpp"

namespace {

using namespace wrom;

struct Variant {
  const char* name;
  bool supported;
  void (*solve)(Batch&);
  void (*solve_nonlinear)(NonlinearBatch&);
  void (*answer)(PointEvaluation&);
  void (*multiply)(const Product&);
  bool (*project)(ActiveSet&, double*, const double*);
};

// Each kernel is compiled once for each instruction set.
#define KERNELS(name, Vector, ...)                                                       \
  struct name {                                                                          \
    __attribute__((__VA_ARGS__)) static void solve(Batch& task) {                        \
      solve_batch<Vector>(task);                                                         \
    }                                                                                    \
    __attribute__((__VA_ARGS__)) static void solve_nonlinear(NonlinearBatch& task) {     \
      solve_each<Vector>(task);                                                          \
    }                                                                                    \
    __attribute__((__VA_ARGS__)) static void answer(PointEvaluation& task) {                    \
      wrom::answer(task);                                                                \
    }                                                                                    \
    __attribute__((__VA_ARGS__)) static void multiply(const Product& task) {             \
      wrom::multiply<Vector>(task);                                                      \
    }                                                                                    \
    __attribute__((__VA_ARGS__)) static bool project(ActiveSet& active, double* x,       \
                                                     const double* bounds) {             \
      return active.project(x, bounds, [](double*) {});                                  \
    }                                                                                    \
    static Variant variant(bool supported) {                                             \
      return {#name, supported, solve, solve_nonlinear, answer, multiply, project};      \
    }                                                                                    \
  };

#if defined(__x86_64__)
KERNELS(avx512, Eight, target("avx512f,avx512dq,fma,prefer-vector-width=512"), flatten)
KERNELS(avx2, Four, target("avx2,fma"), flatten)
#endif
KERNELS(portable, Two, flatten)

const Variant variants[] = {  // the best first
#if defined(__x86_64__)
    avx512::variant(__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")),
    avx2::variant(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")),
#endif
    portable::variant(true),
};
const Variant* chosen = nullptr;

void append(const Owned& list, PyObject* item) {
  if (PyList_Append(list.get(), Owned(made(item)).get()) < 0) throw Raised{};
}

Batch batch_of(const Array<>& matrices, const Array<>& thetas, const Array<>& loads,
               const Array<>& result) {
  Batch batch{thetas[0],     matrices[0],  matrices[1],   matrices[2], matrices.data(),
              thetas.data(), loads.data(), result.data(), {}};
  require(batch.n >= 1 && batch.rows >= batch.n && thetas[1] == batch.terms &&
          loads[0] == batch.points && loads[1] == batch.rows && result[0] == batch.points &&
          result[1] == batch.rows);
  return batch;
}

PyObject* solve(Arguments given) {
  const Array<> matrices = given.reals(3), thetas = given.reals(2), loads = given.reals(2);
  const Array<> result = given.result(2);
  Batch batch = batch_of(matrices, thetas, loads, result);
  {
    Unlocked unlocked;
    chosen->solve(batch);
  }
  Owned rejected(made(PyList_New(0)));
  for (Index point : batch.rejected) append(rejected, PyLong_FromSsize_t(point));
  return rejected.release();
}

PyObject* part(Arguments given) {
  auto part = std::make_unique<ReducedTerm>();
  part->tape = given.tape();
  const Array<> channels = given.reals(3), data = given.reals(2), weights = given.reals(2);
  const Integers first = given.integers(1), count = given.integers(1), reads = given.integers(1);
  const Integers tests = given.integers(1), sums = given.integers(1), pairs = given.integers(2);
  const Index sites = channels[1], before = tests.size() + sums.size();
  require(sites > 0 && sites % chunk == 0 && channels[2] % tile == 0 && data[1] == sites &&
          weights[0] == 2 && weights[1] == sites && first[0] == channels[0] &&
          count[0] == channels[0] && count.below(channels[2] + 1) && reads.below(channels[0]) &&
          tests.below(channels[0]) && pairs[1] == 2 && pairs.below(channels[0]) &&
          Index(part->tape.outputs.size()) == before + pairs[0]);
  part->sites = sites, part->padded_modes = channels[2];
  part->channels = channels.copy(), part->data = data.copy(), part->weights = weights.copy();
  part->first = first.copy(), part->count = count.copy();
  part->reads = reads.copy(), part->tests = tests.copy(), part->sums = sums.copy();
  require(part->first_read() > data[0]);
  std::vector<Slope> slopes;
  for (Index k = 0; k < pairs[0]; ++k)
    slopes.push_back({pairs.data()[2 * k], pairs.data()[2 * k + 1], part->tape.outputs[before + k]});
  part->plan(slopes);
  return wrapped(std::move(part), "wrom.part");
}

PyObject* inequalities(Arguments given) {
  const Array<> rows = given.reals(2);
  const Integers spans = given.integers(2);
  const Array<> compliance = given.reals(1), slack = given.reals(1), most = given.reals(1);
  const Index count = rows[0];
  require(spans[0] == count && spans[1] == 3 && compliance[0] == count && slack[0] == count &&
          most[0] == count);
  return wrapped(std::make_unique<Inequalities>(Inequalities{count, rows[1], rows.copy(), spans.copy(),
                                                             compliance.copy(), slack.copy(), most.copy()}),
                 "wrom.inequalities");
}

// Return the next argument, once it is known to fit n unknowns and these bounds.
const Inequalities& inequalities_for(Arguments& given, Index n, Index bounds) {
  const auto& all = unwrapped<Inequalities>(given.next(), "wrom.inequalities");
  require(all.count == bounds);
  for (const std::int32_t* span = all.spans.data(); span < all.spans.data() + 3 * all.count; span += 3)
    require(*std::min_element(span, span + 3) >= 0 && span[2] <= all.width &&
            std::max(span[0], span[1]) <= n - span[2]);
  return all;
}

PyObject* project(Arguments given) {
  const Array<> x = given.result(1), multipliers = given.result(1), bounds = given.reals(1);
  require(multipliers[0] == bounds[0]);
  ActiveSet active(inequalities_for(given, x[0], bounds[0]), x[0]);
  const bool met = (Unlocked(), chosen->project(active, x.data(), bounds.data()));
  active.multipliers(multipliers.data());
  return PyBool_FromLong(met);
}

PyObject* solve_nonlinear(Arguments given) {
  const Array<> matrices = given.reals(3), thetas = given.reals(2), loads = given.reals(2);
  const Array<> result = given.result(2), points = given.reals(2), scales = given.reals(1);
  const Array<> checks = given.result(2), sums = given.result(3);
  const double strategy = given.number();
  require(0 <= strategy && strategy < int(Strategy::count));
  const Array<> bounds = given.reals(2);
  NonlinearBatch batch{batch_of(matrices, thetas, loads, result), {}, points[1], sums[2],
                       points.data(), scales.data(), checks.data(), sums.data(), Strategy(strategy),
                       &inequalities_for(given, matrices[2], bounds[1]), bounds.data()};
  const Index count = batch.affine.points, n = batch.affine.n;
  require(points[0] == count && scales[0] == n && checks[0] == count && checks[1] == n &&
          sums[0] == count && sums[1] == 2 && bounds[0] == count);
  while (given.any()) {
    const ReducedTerm& part = unwrapped<ReducedTerm>(given.next(), "wrom.part");
    require(part.first_read() == points[1] + 1 + Index(part.data.size()) / part.sites);
    for (std::size_t k = 0; k < part.first.size(); ++k)
      require(part.first[k] >= 0 && part.first[k] <= n - part.count[k]);
    for (Index column : part.sums) require(0 <= column && column < batch.columns);
    batch.parts.push_back(&part);
  }
  {
    Unlocked unlocked;
    chosen->solve_nonlinear(batch);
  }
  Py_RETURN_NONE;
}

PyObject* linear_model(Arguments given) {
  auto model = std::make_unique<LinearModel>();
  model->thetas = given.tape(), model->factors = given.tape();
  const Array<> matrices = given.reals(3), loads = given.reals(2), stiffness = given.reals(1);
  const Array<> squares = given.reals(3), rows = given.reals(2), ranges = given.reals(2);
  const Integers square_owners = given.integers(1), row_owners = given.integers(1);
  const Index n = matrices[2], terms = matrices[1], width = squares[1], inputs = ranges[1];
  model->rows = matrices[0], model->terms = terms, model->n = n, model->width = width;
  model->outputs = Index(given.number());
  require(n >= 1 && matrices[0] >= n && width >= n && loads[1] == matrices[0] &&
          stiffness[0] == terms && squares[2] == width && rows[1] == width && ranges[0] == 2 &&
          square_owners[0] == squares[0] && square_owners.below(square_count) &&
          model->outputs >= 0 && row_owners[0] == rows[0] && row_owners.below(model->outputs) &&
          model->thetas.inputs == inputs && model->factors.inputs == inputs &&
          Index(model->thetas.outputs.size()) == terms + loads[0] &&
          Index(model->factors.outputs.size()) == width - n + squares[0] + rows[0] + 1);
  model->matrices = matrices.copy(), model->loads = loads.copy();
  model->stiffness = stiffness.copy(), model->output_rows = rows.copy();
  model->row_owners = row_owners.copy();
  model->low.assign(ranges.data(), ranges.data() + inputs);
  model->high.assign(ranges.data() + inputs, ranges.data() + 2 * inputs);
  for (Index k = 0; k < squares[0]; ++k)
    model->forms.emplace_back(square_owners.data()[k], squares.data() + k * width * width, width);
  for (double* each : {&model->optimizes, &model->estimate_factor, &model->estimate_floor})
    *each = given.number();
  model->errors = given.tape(), model->calibration = given.reals(1).copy();
  require(model->errors.inputs == inputs + model->outputs + 4 + Index(model->calibration.size()));
  return wrapped(std::move(model), "wrom.linear_model");
}

PyObject* answer(Arguments given) {
  const auto& model = unwrapped<LinearModel>(given.next(), "wrom.linear_model");
  PyObject *names = given.next(), *keys = given.next();
  const Index inputs = model.thetas.inputs;
  require(PyTuple_Size(names) == inputs && PyTuple_Check(keys) &&
          PyTuple_Size(keys) <= model.answers());
  std::vector<double> numbers(inputs + model.answers());
  if (!plain_point(given.next(), names, numbers.data())) Py_RETURN_NONE;
  for (Index k = 0; k < inputs; ++k)
    if (!(model.low[k] <= numbers[k] && numbers[k] <= model.high[k])) Py_RETURN_NONE;
  PointEvaluation question{model, numbers.data(), numbers.data() + inputs, false};
  {
    Unlocked unlocked;
    chosen->answer(question);
  }
  if (!question.answered) Py_RETURN_NONE;
  Owned found(made(PyDict_New()));
  for (Index k = 0; k < PyTuple_Size(keys); ++k) {
    const Owned value(made(PyFloat_FromDouble(question.answers[k])));
    if (PyDict_SetItem(found.get(), PyTuple_GetItem(keys, k), value.get()) < 0) throw Raised{};
  }
  return found.release();
}

PyObject* multiply(Arguments given) {
  const Integers offsets = given.integers(1), columns = given.integers(1);
  const Array<> entries = given.reals(1), vectors = given.reals(3), result = given.result(3);
  const Product task{vectors[0],     vectors[1],     vectors[2],     offsets.data(),
                     columns.data(), entries.data(), vectors.data(), result.data()};
  require(offsets[0] == task.size + 1 && columns[0] == entries[0] && result[0] == task.count &&
          result[1] == task.size && result[2] == task.steps && offsets.below(entries[0] + 1) &&
          columns.below(task.size));
  {
    Unlocked unlocked;
    chosen->multiply(task);
  }
  Py_RETURN_NONE;
}

PyObject* add_rows(Arguments given) {
  const Array<std::int64_t> places(given.next(), 1);
  const Array<> values = given.reals(2), target = given.result(2);
  const Index width = target[1];
  require(values[0] == places[0] && values[1] == width && places.below(target[0]));
  for (Index k = 0; k < places[0]; ++k)
    for (Index j = 0; j < width; ++j)
      target.data()[places.data()[k] * width + j] += values.data()[k * width + j];
  Py_RETURN_NONE;
}

PyObject* operations(Arguments) {
  Owned names(made(PyList_New(0)));
  for (const char* name : operation_names) append(names, PyUnicode_FromString(name));
  return names.release();
}

PyObject* instruction_sets(Arguments) {
  Owned names(made(PyList_New(0)));
  for (const Variant& variant : variants)
    if (variant.supported) append(names, PyUnicode_FromString(variant.name));
  return names.release();
}

PyObject* use(Arguments given) {
  const char* name = PyUnicode_AsUTF8AndSize(given.next(), nullptr);
  if (!name) return nullptr;
  for (const Variant& variant : variants)
    if (std::string_view(name) == variant.name && variant.supported) {
      chosen = &variant;
      Py_RETURN_NONE;
    }
  return PyErr_Format(PyExc_ValueError, "this processor has no instruction set '%s'", name);
}

#define METHOD(name) {#name, guarded<name>, METH_VARARGS, nullptr}
PyMethodDef methods[] = {
    METHOD(solve),      METHOD(part),       METHOD(solve_nonlinear),  METHOD(multiply),
    METHOD(add_rows),   METHOD(operations), METHOD(instruction_sets), METHOD(use),
    METHOD(answer),     METHOD(linear_model), METHOD(inequalities),   METHOD(project),
    {nullptr, nullptr, 0, nullptr},
};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", nullptr, -1,     methods,
                      nullptr,               nullptr,   nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__kernel() {
  for (chosen = variants; !chosen->supported;) ++chosen;
  return PyModule_Create(&module);
}
