/* The cart-pole's control loop. Its sensors and its motor are at the other end of a serial port. */
#include "board.h"
#include "itokit.h"

static itokit_state state;

int main(void) {
    struct {
        double t;
        itokit_real readings[ITOKIT_SENSORS];
    } sample;
    struct {
        itokit_real force[ITOKIT_CHOSEN];
        uint32_t status, ticks, stack_bytes;
    } answer;

    for (;;) {
        board_receive(&sample, sizeof sample);
        if (sample.t == 0) {
            itokit_init(&state);
            answer.force[ITOKIT_CHOICE_FORCE] = 0;
        }
        board_ticks();
        /* The filter takes the readings, the controller its estimate, and the filter the new force. */
        int status = itokit_update(&state, sample.t, sample.readings, answer.force);
        if (status == ITOKIT_OK) status = itokit_control(&state, sample.t, itokit_mean(&state), NULL, answer.force);
        if (status == ITOKIT_OK) status = itokit_update(&state, sample.t, NULL, answer.force);
        answer.ticks = board_ticks();
        answer.status = (uint32_t)status;
        answer.stack_bytes = board_stack_bytes();
        board_send(&answer, sizeof answer);
    }
}
