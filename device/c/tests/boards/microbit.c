/* QEMU's BBC micro:bit, whose nRF51822 is a Cortex-M0. The serial port is polled. QEMU holds bytes
 * back until they are read, but a real chip would lose them while the firmware computes. */
#include <string.h>

#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART(offset) REGISTER(0x40002000u + (offset))
#define TIMER(offset) REGISTER(0x40008000u + (offset))
#define RNG(offset) REGISTER(0x4000D000u + (offset))
#define NVIC_ENABLE REGISTER(0xE000E100u)
#define NVIC_CLEAR_PENDING REGISTER(0xE000E280u)
#define RESET_CONTROL REGISTER(0xE000ED0Cu)
#define UART_AND_TIMER_IRQS (1u << 2 | 1u << 8)

/* The registers' offsets, by their names in the chip's manual. */
enum { START = 0x000, INTENSET = 0x304 };
enum { STARTTX = 0x008, RXDRDY = 0x108, TXDRDY = 0x11C, ENABLE = 0x500, RXD = 0x518, TXD = 0x51C };
enum { CAPTURE1 = 0x044, COMPARE0 = 0x140, BITMODE = 0x508, PRESCALER = 0x510 };
enum { CC0 = 0x540, CC1 = 0x544 };
enum { VALRDY = 0x100, VALUE = 0x508 };

/* microbit.ld defines these. */
extern char stack_top[], data_image[], data_start[], data_end[], bss_start[], bss_end[];
int main(void);

void board_reset(void) {
    memcpy(data_start, data_image, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    main();
    board_stop();
}

/* The vector table. A fault, such as an unaligned access, ends the run. */
__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} VECTORS = {stack_top, {board_reset, board_stop, board_stop}};

void board_start(void) {
    /* Interrupts stay masked. A pending one only ends board_doze. */
    __asm__ volatile("cpsid i");
    UART(ENABLE) = 4;
    UART(START) = UART(STARTTX) = 1;
    UART(INTENSET) = 1u << 2;
    /* 32 bits, at 1 MHz. */
    TIMER(BITMODE) = 3;
    TIMER(PRESCALER) = 4;
    TIMER(INTENSET) = 1u << 16;
    TIMER(START) = RNG(START) = 1;
    NVIC_ENABLE = UART_AND_TIMER_IRQS;
}

int board_get(void) {
    if (!UART(RXDRDY)) return -1;
    UART(RXDRDY) = 0;
    return (int)UART(RXD);
}

void board_put(uint8_t byte) {
    UART(TXDRDY) = 0;
    UART(TXD) = byte;
    while (!UART(TXDRDY)) continue;
}

/* With -no-reboot, QEMU ends at a request for a reset. */
void board_stop(void) {
    for (;;) RESET_CONTROL = 0x05FA0004;
}

static uint32_t micros(void) {
    TIMER(CAPTURE1) = 1;
    return TIMER(CC1);
}

/* The timer wraps in 71 minutes, so whole milliseconds are moved from it to a count. */
uint32_t board_millis(void) {
    static uint32_t millis, counted;
    uint32_t more = (micros() - counted) / 1000;

    counted += 1000 * more;
    return millis += more;
}

uint8_t board_random(void) {
    RNG(VALRDY) = 0;
    while (!RNG(VALRDY)) continue;
    return (uint8_t)RNG(VALUE);
}

void board_doze(void) {
    uint32_t wake = micros() + 1000;

    TIMER(COMPARE0) = 0;
    TIMER(CC0) = wake;
    NVIC_CLEAR_PENDING = UART_AND_TIMER_IRQS;
    if (!UART(RXDRDY) && (int32_t)(wake - micros()) > 0) __asm__ volatile("wfi");
}
