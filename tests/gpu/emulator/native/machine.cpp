// Runs a launch: one block after another, and within a block one warp at a time.

#include <numeric>

#include "instruction_set.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

struct Launch {  // mirrored in machine.py
  const Instruction* program;
  Tally* tallies;
  const u64* initial;  // of each register
  const u8* parameters;
  Region* regions;
  u64 region_count, registers, grid[3], threads, shared_bytes, shared_shift;
  u64 order;  // 0 forward, 1 backward, and otherwise the seed of a shuffle
};

namespace {

// Runs to the next barrier or the end. Of diverged lanes, those furthest behind go first.
void run_warp(Warp& w, const Instruction* program) {
  w.waiting = false;
  for (u64 steps = 0; !w.waiting; ++steps) {
    if (!w.parked.empty() && (!w.active || w.parked.begin()->first <= w.pc)) {
      if (w.active) w.parked[w.pc] |= w.active;
      std::tie(w.pc, w.active) = *w.parked.begin();
      w.parked.erase(w.parked.begin());
    }
    if (steps > 1u << 28) report("endless loop"), w.active = 0;
    if (!w.active) break;
    const Instruction& o = program[current_instruction = w.pc++];
    ++tallies[current_instruction].executions;
    u32 mask = w.active;
    if (o.guard >= 0) {
      const u64* guard = w[o.guard];
      u32 set = 0;
      FOR_ALL_LANES set |= u32(guard[l] & 1) << l;
      mask &= o.negated ? ~set : set;
    }
    if (mask) o.run(w, o, mask);
  }
}

std::vector<u32> in_order(const Launch& launch, u64 count) {
  std::vector<u32> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (launch.order == 1) std::reverse(order.begin(), order.end());
  if (shuffling) std::shuffle(order.begin(), order.end(), generator);
  return order;
}

void start_warp(const Launch& launch, u64 block, u64 number, Warp& w) {
  const auto [x, y, z] = launch.grid;
  w.pc = 0, w.active = kWholeWarp, w.copies.assign(1, {}), w.operand_rows.assign(1, {});
  FOR_ALL_LANES {  // in the order of SPECIAL_REGISTERS in ptx.py
    const u64 special[] = {
        32 * number + l, l, launch.threads, block % x, block / x % y, block / x / y, x, y, z};
    for (size_t i = 0; i < std::size(special); ++i) w[i][l] = special[i];
  }
}

void run_block(const Launch& launch, u64 block, std::vector<Warp>& warps) {
  timeline.block = timeline.tick();
  for (u64 i = 0; i < warps.size(); ++i) start_warp(launch, block, i, warps[i]);
  for (bool waiting = true; waiting;) {
    timeline.barrier = timeline.tick();
    for (const u32 i : in_order(launch, warps.size())) {
      timeline.turn = timeline.tick();
      run_warp(warps[i], launch.program);
    }
    waiting = false;
    for (const Warp& w : warps) {
      waiting |= w.waiting;
      if (w.waiting != warps[0].waiting || (w.waiting && w.pc != warps[0].pc)) {
        report("warps at different barriers");
      }
    }
  }
  // A block may end with copies in flight. They must not count against the next one.
  for (Warp& w : warps) {
    for (const auto& group : w.copies) {
      for (const Copy& copy : group) reach<kEndCopy, true>(copy.address, copy.size, copy.lane);
    }
  }
}

std::string findings_as_text() {
  std::string text;
  for (const auto& [key, finding] : findings) {
    const auto& [instruction, what, detail] = key;
    text += std::to_string(instruction) + '\t' + what;
    if (*detail) text += std::string(" (") + detail + ")";
    text += '\t' + std::to_string(finding.count) + '\t' + std::to_string(finding.first_address);
    text += '\n';
  }
  return text;
}

}  // namespace

EXPORT Handler find_handler(const char* name) {
  if (handlers.empty()) define_all();
  const auto found = handlers.find(name);
  return found == handlers.end() ? nullptr : found->second;
}

// True when the clock is set back, after which the caller must age every stamp to 1.
EXPORT bool rewind_clock() { return timeline.now >> 31 && (timeline.now = 0, true); }

// Returns the findings, one a line.
EXPORT const char* run(const Launch& launch) {
  regions = launch.regions, region_count = launch.region_count, parameters = launch.parameters;
  tallies = launch.tallies, findings.clear();
  generator.seed(launch.order), shuffling = launch.order > 1;
  std::vector<u8> bytes(launch.shared_bytes, 0xFF);
  std::vector<Cell> cells((launch.shared_bytes >> launch.shared_shift) + 1);
  shared = {bytes.data(), cells.data(), 0, launch.shared_bytes, s32(launch.shared_shift), 0xFF};
  std::vector<Warp> warps(launch.threads / 32);
  for (Warp& w : warps) {
    w.registers.resize(launch.registers);
    for (u64 i = 0; i < launch.registers; ++i) FOR_ALL_LANES w[i][l] = launch.initial[i];
  }
  timeline.launch = timeline.tick();
  for (const u32 block : in_order(launch, launch.grid[0] * launch.grid[1] * launch.grid[2])) {
    run_block(launch, block, warps);
  }
  static std::string text;
  return (text = findings_as_text()).c_str();
}
