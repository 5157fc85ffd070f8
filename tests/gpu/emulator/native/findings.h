// What a launch did wrong, counted by instruction and kind.
#pragma once

#include <map>
#include <tuple>

#include "numbers.h"

struct Finding {
  u64 count, first_address;
};

inline int current_instruction;
inline std::map<std::tuple<int, const char*, const char*>, Finding> findings;

[[gnu::cold]] inline void report(const char* what, const char* detail = "", u64 address = 0) {
  findings.try_emplace({current_instruction, what, detail}, Finding{0, address})
      .first->second.count++;
}
