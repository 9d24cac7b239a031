/* ---- The way to the safe mode ---- */

/* Of the modes that the rules admit now, the one from which the fallback is the fewest steps away.
 * Of equals it takes the first from `wanted` on. */
static int pfx_safest(const pfx_state *s, int wanted)
{
    long least = -1;
    int safest = wanted;
    for (int i = 0; i < PFX_MODES; i++) {
        int mode = (wanted + i) % PFX_MODES;
        long steps = 0;
        PFX_FOR(t, PFX_TRACKS) {
            int choice = pfx_choice_in(mode, t), moves = choice != s->run[0][t].choice;
            steps += pfx_steps_to_safety[t][choice][moves];
        }
        if ((least < 0 || steps < least) && pfx_legal(s, mode)) least = steps, safest = mode;
    }
    return safest;
}
