/* AES from tiny-AES-c, which `make aes` downloads. */
#include <aes.h>

#include "board.h"

void board_aes(void *context, commonack_key key, uint8_t block[16]) {
    struct AES_ctx aes;

    AES_init_ctx(&aes, (const uint8_t *)context + 16 * key);
    AES_ECB_encrypt(&aes, block);
}
