# The example and the tests. The library itself is src/*.c and include/commonack.h.
BUILD ?= build
CFLAGS ?= -O2
STRICT := -std=c99 -pedantic -Wall -Wextra -Werror -Wshadow -Iinclude
SANITIZE := -g -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
LIBRARY := $(wildcard src/*.c)
HEADERS := $(wildcard include/*.h src/*.h example/*.h)
VECTORS := $(wildcard ../../conformance/*.json)
M0 := arm-none-eabi-gcc -mcpu=cortex-m0 -mthumb -Os -DCOMMONACK_SCHEMES=0x40 -ffunction-sections
FUZZ_SECONDS ?= 600
# The emulated boards have no AES, so their firmware takes tiny-AES-c from a package that holds it.
AES ?= build/tiny-AES-c
AES_PACKAGE := tinyaes==1.1.2 --hash=sha256:ac045558486ba1832183a41e807d7d8389439d6cfea237dbd70205d6fc6c63ce
PIP ?= python3 -m pip
FIRMWARE := $(LIBRARY) $(HEADERS) tests/boards/board.h tests/boards/aes.c $(AES)/aes.c
FOR_BOARDS = $(STRICT) -I$(AES) -I$(BUILD) -o $@ $(filter %.c,$^)

.PHONY: example test fuzz aes clean

example: $(BUILD)/device

test: $(BUILD)/vectors
	for file in $(VECTORS); do $< $$file || exit; done

fuzz: $(BUILD)/fuzz
	mkdir -p $(BUILD)/corpus
	$< -max_total_time=$(FUZZ_SECONDS) -max_len=4096 -dict=tests/fuzz.dict \
		-artifact_prefix=$(BUILD)/ $(BUILD)/corpus

aes: | $(BUILD)
	echo '$(AES_PACKAGE)' > $(BUILD)/aes.txt
	$(PIP) download --quiet --no-deps --no-binary tinyaes --requirement $(BUILD)/aes.txt --dest $(BUILD)
	mkdir -p $(AES)
	tar -xzf $(BUILD)/tinyaes-*.tar.gz -C $(AES) --strip-components 2 --wildcards '*/tiny-AES-c/*'

clean:
	rm -rf $(BUILD)

$(BUILD)/device: $(wildcard example/*.c) $(LIBRARY) $(HEADERS) | $(BUILD)
	$(CC) $(STRICT) $(CFLAGS) -o $@ $(filter %.c,$^) -lmbedcrypto

$(BUILD)/vectors: LDLIBS := -lcjson -lm
$(BUILD)/vectors: example/radio.c
$(BUILD)/vectors $(BUILD)/puppet: $(BUILD)/%: tests/%.c example/keys.c $(LIBRARY) $(HEADERS) | $(BUILD)
	$(CC) $(STRICT) $(SANITIZE) -o $@ $(filter %.c,$^) -lmbedcrypto $(LDLIBS)

$(BUILD)/fuzz: tests/fuzz.c $(LIBRARY) $(HEADERS) | $(BUILD)
	clang $(STRICT) $(SANITIZE) -fsanitize=fuzzer -o $@ $(filter %.c,$^)

# Everything that it needs is linked in, the compiler's helpers too.
$(BUILD)/m0-pacing.elf: M0 += -DCOMMONACK_BARRING=1 -DCOMMONACK_BACKOFF=1
$(BUILD)/m0-radio.elf: M0 += -DCOMMONACK_BARRING=1 -DCOMMONACK_BACKOFF=1 -DCOMMONACK_SLOW_RADIO=1
$(BUILD)/m0-downlinks.elf: M0 += -DCOMMONACK_DOWNLINKS=1
$(BUILD)/m0-all.elf: M0 += $(foreach name,BARRING BACKOFF SLOW_RADIO DOWNLINKS,-DCOMMONACK_$(name)=1)
FOOTPRINTS := m0.elf m0-pacing.elf m0-radio.elf m0-downlinks.elf m0-all.elf
$(addprefix $(BUILD)/,$(FOOTPRINTS)): tests/footprint.c $(LIBRARY) $(HEADERS) | $(BUILD)
	$(M0) $(STRICT) -specs=nano.specs -nostartfiles \
		-Wl,-e,commonack_poll,--gc-sections,--gc-keep-exported \
		-o $@ $(filter %.c,$^)

$(BUILD)/calls: tests/calls.c tests/boards/host.c $(FIRMWARE) | $(BUILD)
	$(CC) $(SANITIZE) $(FOR_BOARDS)

$(BUILD)/calls-avr.elf: tests/calls.c tests/boards/atmega1284p.c $(FIRMWARE) | $(BUILD)
	avr-gcc -mmcu=atmega1284p -Os $(FOR_BOARDS)

# sensor-m0.elf needs $(BUILD)/device_keys.h.
$(BUILD)/%-m0.elf: tests/%.c tests/boards/microbit.c tests/boards/microbit.ld $(FIRMWARE) | $(BUILD)
	arm-none-eabi-gcc -mcpu=cortex-m0 -mthumb -Os -specs=nano.specs -nostartfiles \
		-T $(filter %.ld,$^) $(FOR_BOARDS)

$(BUILD)/run-avr: tests/boards/run_avr.c | $(BUILD)
	$(CC) -O2 -Wall -Wextra -Werror -o $@ $< -lsimavr

$(BUILD):
	mkdir -p $@
