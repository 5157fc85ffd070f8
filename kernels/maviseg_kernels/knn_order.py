"""The order in which the search stores tokens. A token's place in it is its *position*.

Each run of 16 positions is a group, of which a row keeps only its best four. Neighbours tend to lie
together in the image, so a group takes one token from each sixteenth of it, at staggered places.
Within a group the tokens ascend, so a tie that goes to the lower position goes to the lower token.
"""

import triton
import triton.language as tl

from maviseg_kernels import tiles

GROUP = tl.constexpr(tiles.GROUP)
# Odd, and far from a multiple of any usual grid's width, so that no group follows an image column.
STAGGER = tl.constexpr(37)


@triton.jit
def token_at(position: tl.tensor, positions: tl.int32) -> tl.tensor:
    groups, member = positions // GROUP, position % GROUP
    return member * groups + (position // GROUP + member * STAGGER) % groups
