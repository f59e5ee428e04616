# The library is src/*.c and include/commonack.h, and needs no build system of its own.
BUILD ?= build
CFLAGS ?= -O2
STRICT := -std=c99 -pedantic -Wall -Wextra -Werror -Wshadow -Iinclude
SANITIZE := -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
LIBRARY := $(wildcard src/*.c)
HEADERS := $(wildcard include/*.h src/*.h example/*.h)
VECTORS := $(wildcard ../../conformance/*.json)
M0 := arm-none-eabi-gcc -mcpu=cortex-m0 -mthumb -Os -DCOMMONACK_SCHEMES=0x40 -ffunction-sections
FUZZ_SECONDS ?= 600

.PHONY: example test fuzz clean

example: $(BUILD)/device

test: $(BUILD)/vectors
	for file in $(VECTORS); do $< $$file || exit; done

fuzz: $(BUILD)/fuzz
	mkdir -p $(BUILD)/corpus
	$< -max_total_time=$(FUZZ_SECONDS) -max_len=4096 -artifact_prefix=$(BUILD)/ $(BUILD)/corpus

clean:
	rm -rf $(BUILD)

$(BUILD)/device: $(wildcard example/*.c) $(LIBRARY) $(HEADERS) | $(BUILD)
	$(CC) $(STRICT) $(CFLAGS) -o $@ $(filter %.c,$^) -lmbedcrypto

$(BUILD)/vectors: LDLIBS := -lcjson -lm
$(BUILD)/vectors $(BUILD)/puppet: $(BUILD)/%: tests/%.c example/keys.c $(LIBRARY) $(HEADERS) | $(BUILD)
	$(CC) $(STRICT) $(SANITIZE) -o $@ $(filter %.c,$^) -lmbedcrypto $(LDLIBS)

$(BUILD)/fuzz: tests/fuzz.c $(LIBRARY) $(HEADERS) | $(BUILD)
	clang $(STRICT) $(SANITIZE) -fsanitize=fuzzer -o $@ $(filter %.c,$^)

# Everything that it needs is linked in, the compiler's helpers too.
$(BUILD)/m0-pacing.elf: M0 += -DCOMMONACK_BARRING=1 -DCOMMONACK_BACKOFF=1
$(BUILD)/m0-radio.elf: M0 += -DCOMMONACK_BARRING=1 -DCOMMONACK_BACKOFF=1 -DCOMMONACK_SLOW_RADIO=1
$(addprefix $(BUILD)/,m0.elf m0-pacing.elf m0-radio.elf): tests/footprint.c $(LIBRARY) $(HEADERS) | $(BUILD)
	$(M0) $(STRICT) -specs=nano.specs -nostartfiles \
		-Wl,-e,commonack_poll,--gc-sections,--gc-keep-exported \
		-o $@ $(filter %.c,$^)

$(BUILD):
	mkdir -p $@
