// Arrays cross from Python as addresses, so that nothing here depends on torch's ABI. The Python
// side checks shapes and types and keeps the arrays alive.
#pragma once

#include <cstdint>

namespace maviseg {

using Address = uintptr_t;

template <class T>
T* at(Address address) {
  return reinterpret_cast<T*>(address);
}

}  // namespace maviseg
