"""The one rule for how much work is done at once."""

# Numbers in the largest array of one step. Its few temporaries then take some hundreds of MB.
MEMORY = 2**22
# The same for a loop that is bound by memory traffic, and so is quickest inside a core's cache.
CACHE = 2**18
# Users' arrays of up to this many numbers are taken whole, which is quicker than in chunks.
WHOLE = 2**24


def at_once(entries: float, most: float = float("inf"), budget: int = MEMORY) -> int:
    """How many items of `entries` numbers each fit in the budget: from 1 to `most`."""
    return max(int(min(budget // max(entries, 1), most)), 1)


def even_chunks(count: int, most: int) -> tuple[int, int]:
    """The fewest chunks of at most `most` items that hold `count`, and their least common size."""
    chunks = max(-(-count // most), 1)
    return chunks, -(-count // chunks)
