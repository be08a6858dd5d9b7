#include <stddef.h>
#include <stdint.h>

void board_receive(void *message, size_t size);
void board_send(const void *message, size_t size);

/* The ticks of the 25 MHz clock since the last call. */
uint32_t board_ticks(void);

/* The most that the stack has ever held. */
uint32_t board_stack_bytes(void);
