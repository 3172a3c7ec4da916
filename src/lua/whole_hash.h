/* Makes Lua hash every byte of a string. `build.rs` names this file as LUA_USER_H.
 *
 * Lua 5.1 interns all strings, and hashes at most 32 evenly spaced bytes of each. Values that
 * differ only in between, such as JSON documents with an ID, then share one chain, and reading
 * n of them takes n^2 steps.
 *
 * Lua has no setting for its hash. But the loop that computes it fetches each byte through the
 * macro `cast`, and nothing else in lstring.c casts a `char`. So that one use is redirected to
 * `next_hash_term`, which also steers the loop. The tests in `hash.rs` fail if this stops working.
 */

#ifdef lstring_c

#include "llimits.h"

unsigned int reddle_hash_lua_string(const char *text, size_t len);

/* What one round of the loop mixes into the hash. The loop has `left` bytes to go, and then moves
 * on by `stride`.
 *
 * A short string goes byte by byte, so that `pairs` visits keys in the same order as in Redis.
 * That is too slow for a long one, which is hashed in a single round. */
static inline unsigned int next_hash_term(const char *text, size_t len, size_t left, size_t *stride) {
    enum { MAX_SHORT_BYTES = 64 };
    if (len <= MAX_SHORT_BYTES) {
        *stride = 1;
        return (unsigned char)text[left - 1];
    }
    *stride = left;
    return reddle_hash_lua_string(text, len);
}

/* The loop's own variables shadow these. They are never defined, and only let the branch that is
 * not taken compile everywhere else. */
extern const char *str;
extern size_t l, l1, step;

#undef cast
#define cast(type, value) \
    _Generic((value), char: next_hash_term(str, l, l1, &step), default: (type)(value))

#endif
