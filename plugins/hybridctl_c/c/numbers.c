/* ---- Numbers ---- */

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "A NaN state must be seen: add -fno-finite-math-only, or drop -ffast-math."
#endif

#define PFX_HALF ((pfx_real)0.5)
#define PFX_ABS(a) ((a) < 0 ? -(a) : (a))

/* Sizes are constants, so the short loops over them can be laid out flat. */
#if defined(__clang__) || defined(__OPTIMIZE_SIZE__) || !defined(__GNUC__) || __GNUC__ < 8
#define PFX_FOR(i, count) for (int i = 0; i < (count); i++)
#define PFX_INLINE static inline
#define PFX_APART static
#else
#define PFX_FOR(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define PFX_INLINE static inline __attribute__((always_inline))
#define PFX_APART static __attribute__((noinline))
#endif

/* False for NaN too. */
static inline int pfx_sound(pfx_real a) { return a < PFX_HUGE && a > -PFX_HUGE; }

/* Of two vectors with an entry for each state. */
static inline pfx_real pfx_dot(const pfx_real *a, const pfx_real *b)
{
    pfx_real sum = a[0] * b[0];
    PFX_FOR(i, PFX_STATES - 1) sum += a[i + 1] * b[i + 1];
    return sum;
}
