#if PFX_LOOP
    /* The loop around the controller. */
    pfx_real estimate[PFX_STATES];   /* of the plant's present state */
    pfx_move waiting[PFX_DELAY + 1]; /* the present action first, and the newest last */
#if PFX_CARRIES && PFX_FORECASTS
    pfx_real forecast[PFX_FORECASTS]; /* the present one */
#endif
#if PFX_CARRIES && (PFX_A_MOVES || PFX_B_MOVES)
    pfx_real stage[2]; /* the present ones of A and B */
#endif
#if PFX_OUTPUTS
    pfx_real root[PFX_ESTIMATED][PFX_ESTIMATED], spread[PFX_ESTIMATED]; /* of the covariance */
#if PFX_DRIFTS
    pfx_real drift[PFX_DRIFTS];
#endif
#if PFX_FALLBACK
    long blind;    /* steps in a row with no reading */
    long patience; /* how many of those are not yet bad input; you may change it after a reset */
#endif
#endif
#if PFX_DELAY && !PFX_LAW
    struct { /* the rules at the plant's present, while the search's are past the delay */
        long time;
        pfx_run run[PFX_TRACKS];
#if PFX_NODES
        long node[PFX_TRACKS];
#endif
#if PFX_CAPS
        long spent[PFX_CAPS];
        unsigned char past[PFX_DELAY][PFX_CAPS];
#endif
    } present;
#endif
#endif
