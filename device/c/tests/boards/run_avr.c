/* usage: run-avr CHIP ELF [--real-time]
 *
 * Runs firmware in simavr at 16 MHz, with its first serial port on standard input and output. The
 * `simavr` command can't do that, since it gives the port no input.
 */
#define _DEFAULT_SOURCE
#include <poll.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_elf.h>
#include <stdbool.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

enum { HERTZ = 16000000, CYCLES_A_TURN = HERTZ / 4000 };

static int output;
static bool port_has_room;

static void on_output(avr_irq_t *irq, uint32_t value, void *unused) {
    uint8_t byte = (uint8_t)value;

    (void)irq, (void)unused;
    if (write(output, &byte, 1) != 1) _exit(1);
}

/* `room` is not NULL for XON, and NULL for XOFF. */
static void on_flow_control(avr_irq_t *irq, uint32_t value, void *room) {
    (void)irq;
    if (value) port_has_room = room != NULL;
}

static void feed(avr_irq_t *port) {
    struct pollfd input = {STDIN_FILENO, POLLIN, 0};
    uint8_t byte;

    while (port_has_room && poll(&input, 1, 0) == 1 && read(STDIN_FILENO, &byte, 1) == 1)
        avr_raise_irq(port + UART_IRQ_INPUT, byte);
}

static double seconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

int main(int count, char **arguments) {
    static elf_firmware_t firmware;
    uint32_t no_console = 0;
    double start = seconds();
    avr_irq_t *port;
    avr_t *avr;

    /* simavr prints its own messages to standard output. */
    output = dup(STDOUT_FILENO);
    dup2(STDERR_FILENO, STDOUT_FILENO);
    if (count < 3 || !(avr = avr_make_mcu_by_name(arguments[1])) ||
        elf_read_firmware(arguments[2], &firmware))
        return 2;
    avr_init(avr);
    firmware.frequency = HERTZ;
    avr_load_firmware(avr, &firmware);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_console);
    port = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(port + UART_IRQ_OUTPUT, on_output, NULL);
    avr_irq_register_notify(port + UART_IRQ_OUT_XON, on_flow_control, port);
    avr_irq_register_notify(port + UART_IRQ_OUT_XOFF, on_flow_control, NULL);

    for (;;) {
        avr_cycle_count_t end = avr->cycle + CYCLES_A_TURN;

        while (avr->cycle < end) {
            int state = avr_run(avr);
            if (state == cpu_Done || state == cpu_Crashed) return state == cpu_Crashed;
        }
        feed(port);
        if (count > 3 && (double)avr->cycle / HERTZ > seconds() - start) usleep(1000);
    }
}
