/* One device's state, so that a linked image shows its size. */
#include "commonack.h"

commonack_device device;
