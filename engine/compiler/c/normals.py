"""The generator of `llvm/normals.py` in C, so that a seed gives the same numbers on the machine."""

from string import Template

_SOURCE = Template("""\
/* Standard normals from Philox4x32-10 and Box-Muller. Eight at a time come from two counters. */
typedef struct {
    uint64_t key, position;
    uint32_t stream, path;
    $real batch[8];
} normals;

static void refill(normals *source) {
    for (int lane = 0; lane < 2; ++lane) { /* 2 rounds */
        const uint64_t block = (source->position >> 2) + (uint64_t)lane;
        uint32_t word[4] = {(uint32_t)block, (uint32_t)(block >> 32), source->path, source->stream};
        uint32_t first = (uint32_t)source->key, second = (uint32_t)(source->key >> 32);
        for (int pass = 0; pass < 10; ++pass) { /* 10 rounds */
            const uint64_t left = (uint64_t)word[0] * 0xD2511F53u, right = (uint64_t)word[2] * 0xCD9E8D57u;
            word[0] = (uint32_t)(right >> 32) ^ word[1] ^ first;
            word[1] = (uint32_t)right;
            word[2] = (uint32_t)(left >> 32) ^ word[3] ^ second;
            word[3] = (uint32_t)left;
            first += 0x9E3779B9u;
            second += 0xBB67AE85u;
        }
        for (int pair = 0; pair < 4; pair += 2) { /* 2 rounds */
            const uint32_t high = word[pair], low = word[pair + 1];
            const $real uniform = (($real)high * 256 + ($real)(low >> 24) + 0.5$f) / 1099511627776.0$f;
            const $real quarters = ($real)((low & 0xFFFFFCu) + 2) / 16777216 - 0.5$f + ($real)(low & 3);
            const $real radius = sqrt$f(-2 * log$f(uniform)), angle = quarters * 1.5707963267948966$f;
            source->batch[2 * pair + lane] = radius * sin$f(angle);
            source->batch[2 * pair + lane + 2] = radius * cos$f(angle);
        }
    }
}

static $real normal(normals *source) {
    if (source->position % 8 == 0) refill(source);
    return source->batch[source->position++ % 8];
}""")


def generator_source(real: str) -> str:
    """Return the type `normals` and the function `normal`."""
    return _SOURCE.substitute(real=real, f="f" * (real == "float"))
