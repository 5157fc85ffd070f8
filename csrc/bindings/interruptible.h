// Lets other Python threads run during a stage, and Ctrl-C stop it.
#pragma once

#include <pybind11/pybind11.h>

#include "runtime/context.h"

namespace maviseg {

inline bool python_is_interrupted() {
  const pybind11::gil_scoped_acquire gil;
  return PyErr_CheckSignals() != 0;
}

// Runs a stage without the GIL. If a signal handler raises, so does the stage.
template <class Result, class... Arguments>
auto interruptible(Result (*stage)(const Context&, Arguments...)) {
  return [stage](Context context, Arguments... arguments) {
    Interruption interruption(python_is_interrupted);
    context.interruption = &interruption;
    try {
      const pybind11::gil_scoped_release release;
      return stage(context, arguments...);
    } catch (const Interruption::Stop&) {
      throw pybind11::error_already_set();
    }
  };
}

}  // namespace maviseg
