//# opening
/* Written by itokit $version. It replays $origin, and compares the results with Python's.
 *
 *     cc -std=c99 -O2 ${name}_selftest.c $name.c -lm -o selftest && ./selftest
 *
 * Run it on the machine, with your own compiler and options. Where there is no console, define ${NAME}_NO_MAIN and call
 * ${name}_selftest. */
#include <math.h>

#include "$name.h"

/* Return the largest difference, as a share of that allowed. Above 1 is a failure. */
double ${name}_selftest(${name}_state *state);

static double worst_of(double worst, const ${name}_real *found, const double *expected, const double *allowed, int size) {
    for (int i = 0; i < size; ++i) { /* size rounds */
        const double share = fabs((double)found[i] - expected[i]) / allowed[i];
        if (!(share <= worst)) worst = isnan(share) ? (double)INFINITY : share;
    }
    return worst;
}

//# start
double ${name}_selftest(${name}_state *state) {
    double worst = 0;
    ${name}_init(state);

//# filter
    /* Some compilers assume that there is no NaN, and do not say so. */
    if (${name}_update(state, NAN, update_readings, update_inputs) != ${NAME}_BAD_TIME) return INFINITY;
    for (long row = 0; row < $updates; ++row) { /* $updates rounds */
        const long first = row * ${NAME}_STATES;
        const ${name}_real *readings = &update_readings[row * ${NAME}_SENSORS];
        if (${name}_update(state, update_times[row], readings, &update_inputs[row * ${NAME}_INPUTS])) return INFINITY;
        worst = worst_of(worst, ${name}_mean(state), &update_results[first], &update_allowed[first], ${NAME}_STATES);
    }

//# controller
    ${name}_real chosen[${NAME}_CHOSEN] = {0};
    if (${name}_control(state, NAN, call_states, 0, chosen) != ${NAME}_BAD_TIME) return INFINITY;
    for (long row = 0; row < $calls; ++row) { /* $calls rounds */
        const long first = row * ${NAME}_CHOSEN;
        if (${name}_control(state, call_times[row], &call_states[row * ${NAME}_STATES], 0, chosen)) return INFINITY;
        worst = worst_of(worst, chosen, &call_results[first], &call_allowed[first], ${NAME}_CHOSEN);
    }

//# closing
    return worst;
}

#ifndef ${NAME}_NO_MAIN
#include <stdio.h>

int main(void) {
    static ${name}_state state;
    const double worst = ${name}_selftest(&state);
    printf("%s: $updates updates and $calls calls of the controller. ", worst <= 1 ? "Passed" : "FAILED");
    printf("The largest difference from Python is %.2g of that allowed.\n", worst);
    return worst <= 1 ? 0 : 1;
}
#endif
