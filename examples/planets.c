/* The Sun and five outer planets, by the header that planets.py generates.

   Usage: planets DAYS STEPS WITH_ERROR
   Prints a row for each body: its mass, position, velocity, and the error of its position.

   The data are from Hairer, Lubich and Wanner, Geometric Numerical Integration, table I.2.2, in
   solar masses, astronomical units and days. */
#include <stdio.h>
#include <stdlib.h>

#include "stormer13.h"

enum { BODIES = 6, N = 3 * BODIES };
static const double G = 2.95912208286e-4;
static const double mass[BODIES] = {
    1.00000597682, 0.000954786104043, 0.000285583733151, 0.0000437273164546, 0.0000517759138449,
    1 / 1.3e8,
};
static const double start[2][BODIES][3] = {
    {{0, 0, 0}, {-3.5023653, -3.8169847, -1.5507963}, {9.0755314, -3.0458353, -1.6483708},
     {8.3101420, -16.2901086, -7.2521278}, {11.4707666, -25.7294829, -10.8169456},
     {-15.5387357, -25.2225594, -3.1902382}},
    {{0, 0, 0}, {0.00565429, -0.00412490, -0.00190589}, {0.00168318, 0.00483525, 0.00192462},
     {0.00354178, 0.00137102, 0.00055029}, {0.00288930, 0.00114527, 0.00039677},
     {0.00276725, -0.00170702, -0.00136504}},
};

static void gravity(double t, const double *x, double *out, void *data)
{
    double sum[N] = {0};
    (void)t, (void)data;
    for (int a = 0; a < BODIES; a++)
        for (int b = 0; b < a; b++) {
            const double *p = x + 3 * a, *q = x + 3 * b;
            const double d[3] = {q[0] - p[0], q[1] - p[1], q[2] - p[2]};
            const double square = d[0] * d[0] + d[1] * d[1] + d[2] * d[2];
            const double pull = G / (square * sqrt(square));
            for (int k = 0; k < 3; k++) {
                sum[3 * a + k] += pull * mass[b] * d[k];
                sum[3 * b + k] -= pull * mass[a] * d[k];
            }
        }
    memcpy(out, sum, sizeof sum);
}

/* Positions or velocities, as seen from the centre of mass. */
static void centre(const double bodies[BODIES][3], double *y)
{
    for (int k = 0; k < 3; k++) {
        double moment = 0, total = 0;
        for (int a = 0; a < BODIES; a++)
            moment += mass[a] * bodies[a][k], total += mass[a];
        for (int a = 0; a < BODIES; a++)
            y[3 * a + k] = bodies[a][k] - moment / total;
    }
}

int main(int argc, char **argv)
{
    static double work[STORMER13_WORK(N)];
    double y0[2 * N];
    stormer13_solver s;
    if (argc != 4)
        return fputs("usage: planets DAYS STEPS WITH_ERROR\n", stderr), 2;
    const long steps = atol(argv[2]);
    const double h = atof(argv[1]) / (double)(steps ? steps : 1);

    centre(start[0], y0), centre(start[1], y0 + N);
    int status = stormer13_start(&s, work, N, gravity, NULL, 0, y0, h, atoi(argv[3]));
    for (long n = 0; n < steps && status == 0; n++)
        status = stormer13_step(&s);
    if (status != 0)
        return fprintf(stderr, "status %d on day %g\n", status, s.t), 1;

    for (int a = 0; a < BODIES; a++) {
        const double *parts[] = {s.y + 3 * a, s.y + N + 3 * a, s.error + 3 * a};
        printf("%.17g", mass[a]);
        for (int k = 0; k < 9; k++)
            printf(" %.17g", parts[k / 3][k % 3]);
        putchar('\n');
    }
    return 0;
}
