MODULE := commonack
SRC := $(notdir $(wildcard $(CURDIR)/../../src/*.c))
vpath %.c $(CURDIR)/../../src

include $(RIOTBASE)/Makefile.base
