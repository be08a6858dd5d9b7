//# opening
/* Written by itokit $version. See $name.h. */
#include "$name.h"

#include <math.h>
#include <stdint.h>

#if (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(__FAST_MATH__) || defined(_M_FP_FAST)
#error "Blanks and errors rest on NaN and infinity. Build this file without -ffast-math, -Ofast or /fp:fast."
#endif

/* Constants in single precision would round the periods and the frequencies that multiply time. */
typedef char ${name}_build_without_fsingle_precision_constant[sizeof(1.0) >= sizeof(double) ? 1 : -1];

//# init
void ${name}_init(${name}_state *state) {
$starting
}

//# filter
static int ${name}_run_update(${name}_state *state, const double *now, const $real *readings, const $real *inputs) {
    (void)inputs;
$filter
}

int ${name}_update(${name}_state *state, double t, const ${name}_real *readings, const ${name}_real *inputs) {
    return ${name}_run_update(state, &t, readings ? readings : ${name}_data_blanks, inputs ? inputs : ${name}_data_blanks);
}

const ${name}_real *${name}_mean(const ${name}_state *state) { return state->filter.mean; }

${name}_real ${name}_covariance(const ${name}_state *state, int first, int second) {
    if (first < 0 || first >= ${NAME}_STATES || second < 0 || second >= ${NAME}_STATES) return NAN;
    return state->filter.cov[${width}L * first + second];
}

const ${name}_real *${name}_innovations(const ${name}_state *state) { return state->filter.innovations; }

double ${name}_log_likelihood(const ${name}_state *state) { return state->filter.log_likelihood[0]; }

unsigned ${name}_filter_warnings(const ${name}_state *state) { return (unsigned)state->filter.flags[0]; }

//# controller
static int ${name}_run_control(${name}_state *state, const double *now, const $real *x) {
    const $real seen[] = {$seen};
$controller
}

int ${name}_control(
    ${name}_state *state, double t, const ${name}_real *x, const ${name}_real *known, ${name}_real *chosen) {
    int status = $known;
    if (status == ${NAME}_OK) status = x ? ${name}_run_control(state, &t, x) : (int)${NAME}_BAD_VALUE;
    for (int i = 0; i < ${NAME}_CHOSEN; ++i) { /* ${NAME}_CHOSEN rounds */
        if (isfinite(state->controller.held[i])) chosen[i] = state->controller.held[i];
    }
    return status;
}

void ${name}_restart_control(${name}_state *state, const ${name}_real *held) {
$restarting
    for (int i = 0; held && i < ${NAME}_CHOSEN; ++i) state->controller.held[i] = held[i]; /* ${NAME}_CHOSEN rounds */
}

unsigned ${name}_control_warnings(const ${name}_state *state) { return (unsigned)state->controller.flags[0]; }

//# forecast
int ${name}_forecast(${name}_state *state, double t, const ${name}_real *known, int rows) {
    if (!isfinite(t)) return ${NAME}_BAD_TIME;
    if (!known || rows < 1 || rows > ${NAME}_MOST_FORECAST_ROWS) return ${NAME}_BAD_VALUE;
    const long count = (long)rows * ${NAME}_KNOWN;
    for (long i = 0; i < count; ++i) { /* at most ${NAME}_MOST_FORECAST_ROWS * ${NAME}_KNOWN rounds */
        if (!isfinite(known[i])) return ${NAME}_BAD_VALUE;
    }
    for (long i = 0; i < count; ++i) { /* at most as many rounds */
        state->controller.forecast_times[i / ${NAME}_KNOWN] = t + ${name}_data_controller_clock[2] * (i / ${NAME}_KNOWN);
        state->controller.forecast_values[i] = known[i];
    }
    state->controller.forecast_rows[0] = ($real)rows;
    state->controller.forecast_covered[0] = rows > 1 ? t : -HUGE_VAL;
    state->controller.forecast_covered[1] = HUGE_VAL;
    return ${NAME}_OK;
}
