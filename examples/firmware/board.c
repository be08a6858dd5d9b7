/* The least that an MPS2 board with a Cortex-M4 needs: start-up, a serial port, a timer and a gauge for the stack. */
#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICK_VALUE REGISTER(0xE000E018)
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_DIVIDER REGISTER(0x40004010)
#define SYSTEM_RESET REGISTER(0xE000ED0C)

enum { SENDING = 1, RECEIVED = 2, MOST_TICKS = 0xFFFFFF };
static const uint32_t PAINT = 0xA5A5A5A5;

extern uint32_t data_in_flash[], data_start[], data_end[], zeros_end[], stack_top[];
int main(void);

static void reset(void) {
    COPROCESSOR_ACCESS |= 0xF << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb; isb");
    uint32_t *in_use;
    __asm__ volatile("mov %0, sp" : "=r"(in_use));
    for (volatile uint32_t *word = data_start; word < in_use; ++word) {
        *word = word < data_end ? data_in_flash[word - data_start] : word < zeros_end ? 0 : PAINT;
    }
    UART_DIVIDER = 16;
    UART_CONTROL = 3;
    TICK_RELOAD = MOST_TICKS;
    TICK_CONTROL = 5; /* counts the processor's clock */
    main();
}

/* Under qemu's -no-reboot, this ends the run. */
static void fault(void) { SYSTEM_RESET = 0x05FA0004; }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};

void board_receive(void *message, size_t size) {
    for (uint8_t *byte = message; size--; ++byte) {
        while (!(UART_STATE & RECEIVED)) continue;
        *byte = (uint8_t)UART_DATA;
    }
}

void board_send(const void *message, size_t size) {
    for (const uint8_t *byte = message; size--; ++byte) {
        while (UART_STATE & SENDING) continue;
        UART_DATA = *byte;
    }
}

uint32_t board_ticks(void) {
    static uint32_t last;
    uint32_t now = TICK_VALUE, ticks = (last - now) & MOST_TICKS;
    last = now;
    return ticks;
}

uint32_t board_stack_bytes(void) {
    const uint32_t *word = zeros_end;
    while (*word == PAINT) ++word;
    return sizeof *word * (uint32_t)(stack_top - word);
}
