/* `plmm.problems.brusselator` by CVODE's BDF and banded solver, for SUNDIALS 6 or 7. */
#include <cvode/cvode.h>
#include <nvector/nvector_serial.h>
#include <sunlinsol/sunlinsol_band.h>

static int slope(sunrealtype t, N_Vector state, N_Vector result, void *data)
{
    const long points = *(long *)data;
    const double *y = NV_DATA_S(state), diffusion = (points + 1.0) * (points + 1.0) / 50;
    double *f = NV_DATA_S(result);
    for (long k = 0; k < points; k++, y += 2, f += 2) {
        const double u = y[0], v = y[1], reaction = u * u * v;
        const int is_first = k == 0, is_last = k == points - 1;
        const double near_u = (is_first ? 1 : y[-2]) + (is_last ? 1 : y[2]);
        const double near_v = (is_first ? 3 : y[-1]) + (is_last ? 3 : y[3]);
        f[0] = 1 + reaction - 4 * u + diffusion * (near_u - 2 * u);
        f[1] = 3 * u - reaction + diffusion * (near_v - 2 * v);
    }
    return 0;
}

/* It overwrites y with the solution at t = 10. */
int brusselator(long points, double tolerance, double *y)
{
    SUNContext context;
    sunrealtype t;
    SUNContext_Create(0, &context);
    N_Vector state = N_VMake_Serial(2 * points, y, context);
    SUNMatrix matrix = SUNBandMatrix(2 * points, 2, 2, context);
    SUNLinearSolver solver = SUNLinSol_Band(state, matrix, context);
    void *cvode = CVodeCreate(CV_BDF, context);
    CVodeInit(cvode, slope, 0, state);
    CVodeSStolerances(cvode, tolerance, tolerance);
    CVodeSetUserData(cvode, &points);
    CVodeSetMaxNumSteps(cvode, 100000);
    CVodeSetLinearSolver(cvode, solver, matrix);
    const int status = CVode(cvode, 10, state, &t, CV_NORMAL);
    CVodeFree(&cvode);
    SUNLinSolFree(solver);
    SUNMatDestroy(matrix);
    N_VDestroy(state);
    SUNContext_Free(&context);
    return status;
}
