// This file converts and checks Python's arrays and tapes. Every failure throws.
#pragma once

#include <Python.h>

#include <algorithm>
#include <memory>
#include <new>
#include <string_view>
#include <type_traits>

#include "tape.hpp"

namespace wrom {

struct Raised {};  // thrown once Python's error indicator is set

inline void require(bool fits) {
  if (fits) return;
  PyErr_SetString(PyExc_ValueError, "the arrays do not fit together");
  throw Raised{};
}

inline PyObject* made(PyObject* object) {
  if (!object) throw Raised{};
  return object;
}

struct Release {
  void operator()(PyObject* object) const { Py_DECREF(object); }
};
using Owned = std::unique_ptr<PyObject, Release>;

// An Array is a C-contiguous Python buffer, borrowed for the length of a call.
template <class T = double>
class Array {
 public:
  Array(PyObject* object, int dimensions, int flags = 0) {
    if (PyObject_GetBuffer(object, &view_, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0)
      throw Raised{};
    constexpr bool real = std::is_same_v<T, double>;
    const std::string_view formats = real ? "d" : "ilq";
    if (view_.ndim == dimensions && view_.itemsize == sizeof(T) &&
        formats.find(view_.format) != formats.npos)
      return;
    PyBuffer_Release(&view_);
    PyErr_Format(PyExc_ValueError, "expected an array of %s%d with %d dimensions",
                 real ? "float" : "int", int(8 * sizeof(T)), dimensions);
    throw Raised{};
  }
  Array(const Array&) = delete;
  ~Array() { PyBuffer_Release(&view_); }

  T* data() const { return static_cast<T*>(view_.buf); }
  Index size() const { return view_.len / Index(sizeof(T)); }
  Index operator[](int axis) const { return view_.shape[axis]; }
  std::vector<T> copy() const { return {data(), data() + size()}; }
  bool below(Index end) const {
    return std::all_of(data(), data() + size(), [end](T index) { return 0 <= index && index < end; });
  }

 private:
  Py_buffer view_{};
};
using Integers = Array<std::int32_t>;

// An Arguments object hands out the items of a tuple in turn.
class Arguments {
 public:
  explicit Arguments(PyObject* tuple) : tuple_(tuple) {}
  PyObject* next() { return made(PyTuple_GetItem(tuple_, position_++)); }
  bool any() const { return position_ < PyTuple_Size(tuple_); }
  Array<> reals(int dimensions) { return {next(), dimensions}; }
  Array<> result(int dimensions) { return {next(), dimensions, PyBUF_WRITABLE}; }
  Integers integers(int dimensions) { return {next(), dimensions}; }
  double number() {
    const double value = PyFloat_AsDouble(next());
    if (PyErr_Occurred()) throw Raised{};
    return value;
  }

  // Read a tape in the form that `wrom.online.dense.encoded` gives it.
  Tape tape() {
    Arguments parts(next());
    Tape tape{Index(parts.number()), parts.reals(1).copy(), {}, {}};
    const Integers steps = parts.integers(2), outputs = parts.integers(1);
    require(tape.inputs >= 0 && steps[1] == 4);
    for (const std::int32_t* s = steps.data(); s < steps.data() + steps.size(); s += 4) {
      const auto result = std::int32_t(tape.registers());
      require(*std::min_element(s, s + 4) >= 0 && s[0] < std::int32_t(Operation::count) &&
              *std::max_element(s + 1, s + 4) < result);
      tape.steps.push_back({Operation(s[0]), s[1], s[2], s[3], result});
    }
    require(outputs.below(tape.registers()));
    tape.outputs = outputs.copy();
    return tape;
  }

 private:
  PyObject* tuple_;
  Py_ssize_t position_ = 0;
};

inline bool plain_number(PyObject* object, double& value) {
  if (!object || !(PyFloat_Check(object) || PyLong_Check(object))) return false;
  value = PyFloat_AsDouble(object);
  if (value != -1 || !PyErr_Occurred()) return true;
  PyErr_Clear();
  return false;
}

// Fill `point` if `given` is a dict, list, tuple or array of one number for each of `names`.
inline bool plain_point(PyObject* given, PyObject* names, double* point) {
  const Index count = PyTuple_Size(names);
  const auto each = [&](Index size, auto item) {
    for (Index k = 0; k < count && size == count; ++k)
      if (!plain_number(item(k), point[k])) return false;
    return size == count;
  };
  if (PyDict_CheckExact(given))
    return each(PyDict_Size(given),
                [&](Index k) { return PyDict_GetItem(given, PyTuple_GetItem(names, k)); });
  if (PyList_CheckExact(given))
    return each(PyList_Size(given), [&](Index k) { return PyList_GetItem(given, k); });
  if (PyTuple_CheckExact(given))
    return each(PyTuple_Size(given), [&](Index k) { return PyTuple_GetItem(given, k); });
  if (count == 1 && plain_number(given, *point)) return true;
  try {
    const Array<> array(given, 1);
    if (array[0] != count) return false;
    std::copy_n(array.data(), count, point);
    return true;
  } catch (const Raised&) {
    PyErr_Clear();
    return false;
  }
}

// Hand the object over to Python, which owns it through a capsule of this name.
template <class T>
PyObject* wrapped(std::unique_ptr<T> object, const char* name) {
  PyObject* capsule = made(PyCapsule_New(object.get(), name, [](PyObject* own) {
    delete static_cast<T*>(PyCapsule_GetPointer(own, PyCapsule_GetName(own)));
  }));
  object.release();
  return capsule;
}

template <class T>
const T& unwrapped(PyObject* capsule, const char* name) {
  void* pointer = PyCapsule_GetPointer(capsule, name);
  if (!pointer) throw Raised{};
  return *static_cast<const T*>(pointer);
}

// An Unlocked object releases the interpreter lock while it lives, so other threads can run.
class Unlocked {
 public:
  ~Unlocked() { PyEval_RestoreThread(state_); }

 private:
  PyThreadState* state_ = PyEval_SaveThread();
};

template <PyObject* (*function)(Arguments)>
PyObject* guarded(PyObject*, PyObject* arguments) {
  try {
    return function(Arguments(arguments));
  } catch (const Raised&) {
    return nullptr;
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

}  // namespace wrom
