// Self-attention in int16, as two products whose weights are the keys and then the values.
#pragma once

#include "runtime/context.h"

namespace maviseg {

struct AttentionShape {
  Index images, tokens, heads, channels;  // of one head
};

// A token's row of `in` holds its queries, keys and values, each as heads x channels.
void attention(const Context& context, const float* in, AttentionShape shape, float* out);

}  // namespace maviseg
