// Sends pin A0's reading every second, through `commonack bridge`. It fits an Uno.
//
// It needs the library tiny-AES-c, and this device's keys beside it:
//
//   commonack keys device --key-file network.key --id 42 --c-header device_keys.h
//   commonack basestation --key-file network.key --ack-bits 360 --round-ms 500
//   commonack bridge /dev/ttyACM0 --mtu 63
//
// 360 bits make one frame of 63 bytes. Segments would overrun an Uno's serial buffer, since the next
// one arrives while the last is being checked.
#include <EEPROM.h>
#include <commonack.h>
extern "C" {
#include <aes.h>
}

#include "device_keys.h"

const uint32_t READING_MS = 1000;
const size_t MTU = 63;

const uint8_t keys[3][16] = COMMONACK_DEVICE_KEYS;
commonack_config config;
commonack_device device;
// The library doesn't copy a message, so the reading stays as it is until it has been settled.
uint8_t reading[2];
bool isSending;
uint32_t readAt;
uint8_t uplink[sizeof reading + COMMONACK_OVERHEAD];

void encrypt(void *, commonack_key key, uint8_t block[16]) {
  AES_ctx aes;
  AES_init_ctx(&aes, keys[key]);
  AES_ECB_encrypt(&aes, block);
}

// The bridge shows any line that is not an uplink.
void settle(void *, const uint8_t *, uint64_t, commonack_outcome outcome) {
  Serial.println(outcome == COMMONACK_ACKED ? F("acknowledged") : F("given up"));
  isSending = false;
}

// An AVR has no source of randomness, so this encrypts a count of the starts (docs/protocol.md,
// "Message numbers"). If the EEPROM is ever erased, give the device another identifier. A board that
// has a random number generator should use that.
void makeRandom(uint8_t block[16]) {
  uint32_t starts;
  EEPROM.put(0, ++EEPROM.get(0, starts));
  memset(block, 0, 16);
  block[0] = 0xFF;
  for (int i = 15; starts; starts >>= 8) block[i--] = starts;
  encrypt(nullptr, COMMONACK_TOKEN_KEY, block);
}

// A line that is too long or damaged gives a frame with a wrong tag, which the library discards.
void receive(char character) {
  static uint8_t frame[MTU];
  static size_t digits;

  if (character == '\n') {
    commonack_receive(&device, frame, digits / 2, millis());
    digits = 0;
  } else if (digits < 2 * MTU) {
    uint8_t &byte = frame[digits++ / 2];
    byte = byte << 4 | (character <= '9' ? character - '0' : character - 'a' + 10);
  }
}

void send(size_t size) {
  for (size_t i = 0; i < size; i++) {
    Serial.print(uplink[i] >> 4, HEX);
    Serial.print(uplink[i] & 15, HEX);
  }
  Serial.println();
}

void setup() {
  uint8_t random[16];

  Serial.begin(115200);
  config.id = COMMONACK_DEVICE_ID;
  config.aes = encrypt;
  config.settle = settle;
  config.uplink = uplink;
  config.uplink_size = sizeof uplink;
  makeRandom(random);
  commonack_init(&device, &config, random);
}

void loop() {
  while (Serial.available()) receive(Serial.read());
  if (!isSending && millis() - readAt >= READING_MS) {
    int value = analogRead(A0);
    reading[0] = highByte(value);
    reading[1] = lowByte(value);
    readAt = millis();
    isSending = commonack_submit(&device, reading, sizeof reading, readAt);
  }
  if (size_t size = commonack_poll(&device, millis())) send(size);
}
