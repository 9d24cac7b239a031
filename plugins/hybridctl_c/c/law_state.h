/* All the memory that the controller writes. */
typedef struct {
    long node_limit; /* not read: a law takes the same work at each step */
    int applied;     /* the last step's mode, or -1 */

/* @loop */
} pfx_state;
