//# opening
/* Written by itokit $version. To change it, export again.
 *
$summary
 *
 * Build $name.c as C99 or C++ with the maths library and a double of 64 bits, and without -ffast-math. It allocates
 * nothing, has no global state and no recursion, and states the bound of every loop. A state serves one thread or
 * interrupt at a time.
 *
 * Memory: $state_bytes bytes for each ${name}_state, and $table_bytes bytes of constant tables.
 * The sizes of the code and of the stack depend on your compiler, whose -fstack-usage gives the latter.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <float.h>

/* In 32 bits, time would move in steps of a quarter of a second after a month. The sizes catch a compiler or a macro
 * that narrows double without telling float.h. */
#if DBL_MANT_DIG < 53
#error "Time needs a double of 64 bits, and this one is narrower. Choose it by an option, such as avr-gcc's -mdouble=64."
#endif
typedef char ${name}_time_needs_a_double_of_64_bits[sizeof(double) > sizeof(float) ? 1 : -1];

#ifdef __cplusplus
extern "C" {
#endif

/* Time is always a double, so that it stays precise. */
typedef $real ${name}_real;

/* What a call returns. After an error, the state is the last good one. */
enum {
    ${NAME}_OK = 0,
    ${NAME}_BAD_TIME = 1, /* it is not finite, is before the filter's, or is outside the controller's design */
    ${NAME}_BAD_VALUE = 2, /* a number is infinite or missing, a count is not whole, or an integral spans no time */
    ${NAME}_NOT_FINITE = 3, /* the belief or the input broke down */
    ${NAME}_TOO_MANY_STEPS = 4 /* a loop reached its bound */
};

$names

/* All but params is private. A copy of the whole is a checkpoint. */
typedef struct {
$members
} ${name}_state;

/* Begin, or begin again: at the prior, with the exported parameters, and before the controller's first call. */
void ${name}_init(${name}_state *state);

//# filter
/* Take the readings at time t, and the inputs from then on, which those readings see too.
 *
 * NAN is a blank reading, or an input that stays as it is, and a null pointer stands for all NAN. The first call needs
 * every input. The time may repeat, to add a reading or to change an input. A call that only changes an input keeps the
 * innovations and the warnings. */
int ${name}_update(${name}_state *state, double t, const ${name}_real *readings, const ${name}_real *inputs);

/* The estimate of each state, and the covariance of two. */
const ${name}_real *${name}_mean(const ${name}_state *state);
${name}_real ${name}_covariance(const ${name}_state *state, int first, int second);

/* The last readings less their predictions, in standard deviations; and the log-density of all readings so far. */
const ${name}_real *${name}_innovations(const ${name}_state *state);
double ${name}_log_likelihood(const ${name}_state *state);

/* The reasons to doubt the last update that succeeded, as a sum of these. */
unsigned ${name}_filter_warnings(const ${name}_state *state);
$doubts

//# controller
/* Choose the inputs to hold from time t, for the states x. Call it once every period.
 *
 * They are always within their bounds and slew limits. After an error they are the last ones, or are not written
 * if there were none.
 * known may be null. For mpc, it replaces the forecast by one value of each known input, which holds from now on. Other
 * controllers keep to the known inputs of their design. */
int ${name}_control(
    ${name}_state *state, double t, const ${name}_real *x, const ${name}_real *known, ${name}_real *chosen);

/* Forget the controller's run so far. Unless it is null, held is the input that acts now, from which the first may move
 * only by its slew limit. */
void ${name}_restart_control(${name}_state *state, const ${name}_real *held);

/* The reasons to doubt the last input that was chosen, as a sum of these. */
unsigned ${name}_control_warnings(const ${name}_state *state);
$troubles

//# forecast
/* Replace the forecast by rows of all known inputs, one for each period from time t on. The last holds afterwards.
 * No rows, or more than the most, are a bad value. */
int ${name}_forecast(${name}_state *state, double t, const ${name}_real *known, int rows);
#define ${NAME}_MOST_FORECAST_ROWS $rows

//# closing
#ifdef __cplusplus
}
#endif

#endif
