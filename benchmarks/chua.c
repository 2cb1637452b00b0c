/* Classical ab5 on Chua's circuit, for many paths: the yardstick for the compiled kernel.
   Paths go in blocks that stay in the L1 cache, and the history is an unrolled ring. */

#define BLOCK 32

#define STEP(a, b, c, d, e)                                                              \
    for (int k = 0; k < BLOCK; k++) {                                                    \
        double x = s[0][k], y = s[1][k], z = s[2][k];                                    \
        f[a][0][k] = -1.4157 * (y - (1 - 0.0197557699) * x + 0.0609273571 * x * x * x);  \
        f[a][1][k] = x - y + z;                                                          \
        f[a][2][k] = -0.02944201 * y - 0.322673579 * z;                                  \
        for (int i = 0; i < 3; i++)                                                      \
            s[i][k] += w0 * f[a][i][k] + w1 * f[b][i][k] + w2 * f[c][i][k]               \
                       + w3 * f[d][i][k] + w4 * f[e][i][k];                              \
    }

/* start: (3), history: (4, 3) newest first, hw: the weights times the step.
   out: (outputs, 3, paths), one output every 100 steps. paths is a multiple of BLOCK. */
void chua(long paths, long outputs, const double *start, const double *history, const double *hw,
          double *out) {
    const double w0 = hw[0], w1 = hw[1], w2 = hw[2], w3 = hw[3], w4 = hw[4];
    for (long first = 0; first < paths; first += BLOCK) {
        double s[3][BLOCK], f[5][3][BLOCK];
        for (int i = 0; i < 3; i++)
            for (int k = 0; k < BLOCK; k++) {
                s[i][k] = start[i];
                for (int j = 0; j < 4; j++) f[j + 1][i][k] = history[3 * j + i];
            }
        for (long n = 0; n < outputs; n++) {
            for (int m = 0; m < 20; m++) {
                STEP(0, 1, 2, 3, 4)
                STEP(4, 0, 1, 2, 3)
                STEP(3, 4, 0, 1, 2)
                STEP(2, 3, 4, 0, 1)
                STEP(1, 2, 3, 4, 0)
            }
            for (int i = 0; i < 3; i++)
                for (int k = 0; k < BLOCK; k++) out[(3 * n + i) * paths + first + k] = s[i][k];
        }
    }
}
