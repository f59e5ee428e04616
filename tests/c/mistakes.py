"""Firmware's mistakes, as edits to the C library, with the rule that each breaks."""

import shutil
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from tests.c.building import C_ROOT

COMPILER = ["cc", "-w", f"-I{C_ROOT}/include"]
LIBRARY = sorted(C_ROOT.glob("src/*.c"))
PROGRAMS = {
    "puppet": [C_ROOT / "tests/puppet.c", C_ROOT / "example/keys.c"],
    "device": sorted(C_ROOT.glob("example/*.c")),
}


class Mistake(NamedTuple):
    rule: str
    detail: str
    # Each edit is a file in src/, some text, and what replaces it everywhere.
    edits: list[tuple[str, str, str]]
    repair: bool = False


def one(rule, detail, *edit, repair=False):
    return Mistake(rule, detail, [edit], repair)


NONCE_ROUND = "commonack_put_be(out + 8, 5, round);"
HIT = "bool hit = holds(device, &frame, false);"
VERDICT = "if (verdict != COMMONACK_OK) return verdict;\n    if (refuses"
CLAIMED = "if (offset < device->span_length[span]) return false;"

# Those that implementers have made, and that other tools explained badly or not at all.
USUAL = {
    "little-endian nonce": one(
        *("uplink-tag", "the nonce's round is little-endian", "seal.c", NONCE_ROUND),
        "for (int i = 0; i < 5; i++) out[8 + i] = (uint8_t)(round >> 8 * i);",
    ),
    "16-bit nonce": one(
        *("uplink-tag", "the nonce's round has only 16 bits", "seal.c", NONCE_ROUND),
        "commonack_put_be(out + 8, 5, round & 0xFFFF);",
    ),
    "short associated data": Mistake(
        *("uplink-tag", "the associated data lacks its last byte"),
        [
            ("seal.c", "mac[1] ^= (uint8_t)header;", "mac[1] ^= (uint8_t)(header - 1);"),
            ("seal.c", "2, datagram, header);", "2, datagram, header - 1);"),
        ],
    ),
    "swapped keys": one(
        *("uplink-tag", "its keys are swapped", "seal.c", "config->context, key, block"),
        "config->context, key == COMMONACK_GROUP_KEY ? key : 1 - key, block",
    ),
    "little-endian header": one(
        *("uplink-round", "the header's round is little-endian", "seal.c"),
        *("header + 8, 2, round);", "header + 8, 2, round << 8 | (round >> 8 & 0xFF));"),
    ),
    "one behind": one(
        *("uplink-round", "its round is one behind", "device.c"),
        *("(device->heard_round + device->ahead) &", "(device->heard_round + device->ahead - 1) &"),
    ),
    "header one behind": one(
        *("uplink-round", "the header's round is one behind", "seal.c"),
        *("header + 8, 2, round);", "header + 8, 2, round - 1);"),
    ),
    "after the round's end": Mistake(
        *("send-window", "it sends after the round's end"),
        [
            # It keeps each uplink back until it makes the next, a round later.
            (
                *("device.c", "    plan(device, now, device->ahead + 1);\n"),
                """plan(device, now, device->ahead + 1);
                if (size) {
                    static uint8_t kept[1232], swap[1232];
                    static size_t kept_size;
                    size_t made = size;
                    memcpy(swap, device->config->uplink, made);
                    memcpy(device->config->uplink, kept, size = kept_size);
                    memcpy(kept, swap, kept_size = made);
                }""",
            )
        ],
    ),
    "two payloads": Mistake(
        *("unique-nonce", "two different uplinks have one number and round"),
        [
            (
                *("device.c", "    if (until_deadline(device, now)) return 0;\n"),
                """static bool again;
                if (until_deadline(device, now)) return 0;
                if (again && device->awaiting) {
                    again = false;
                    plan(device, now, device->ahead + 1);
                    return commonack_seal_uplink(device->config, device->oldest + device->sent,
                                                 last_round(device), 0, (const uint8_t *)"x", 1);
                }""",
            ),
            (
                *("device.c", "    plan(device, now, device->ahead + 1);\n    return size;"),
                "if (!(again = size)) plan(device, now, device->ahead + 1);\nreturn size;",
            ),
        ],
    ),
    "ignores ACKs": one(
        "acknowledgment", "sends again although acknowledged", "device.c", HIT, "bool hit = false;"
    ),
    "wrong token key": one(
        *("token", "it uses the wrong token key", "seal.c"),
        *("COMMONACK_TOKEN_KEY, out", "COMMONACK_UPLINK_KEY, out"),
    ),
    "signed seed": one(
        *("bit-stream", "it sign-extends Murmur's seed", "murmur.c"),
        *("0x9E3779B9u", "(uint64_t)(int32_t)0x9E3779B9u"),
    ),
    "exceeds L": one(
        *("max-tx", "it exceeds L: a message has 6", "outbox.c"),
        *("transmissions == max_tx(device)", "transmissions > max_tx(device)"),
    ),
    "moves on": one(
        "retransmit", "it moves on although not acknowledged", "device.c", HIT, "bool hit = true;"
    ),
    "stops listening": one(
        *("keep-listening", "it has stopped listening", "device.c", VERDICT),
        "if (verdict != COMMONACK_OK || device->period) return verdict;\nif (refuses",
    ),
    "fixed boot": one(
        *("random-boot", "it has a fixed boot", "device.c"),
        *("commonack_get_be(random, 5) << 24", "(uint64_t)7 << 24"),
    ),
}

# One for each further rule, or for another way to break one.
OTHERS = {
    "unexplained token": one(
        "token",
        "it takes an ACK in concat but none",
        "seal.c",
        "out[0] = kind;",
        "out[0] = kind + 4;",
    ),
    "frames under token_key": one(
        *("frame-tag", "it checks frames with token_key", "seal.c"),
        *("COMMONACK_GROUP_KEY", "COMMONACK_TOKEN_KEY"),
    ),
    "wide form": one(
        *("uplink-format", "a 32-bit identifier in the 64-bit form", "seal.c"),
        *("config->id >> 32 ? 9 : 5", "9"),
    ),
    "little-endian identifier": one(
        *("uplink-format", "identifier is little-endian", "seal.c"),
        *("header - 1, config->id);", "header - 1, config->id << 24);"),
    ),
    "mask outside the associated data": Mistake(
        *("uplink-tag", "the associated data lacks the mask"),
        [("seal.c", "&state, out, header, payload", "&state, out, header - mask_bytes, payload")],
        repair=True,
    ),
    "one ahead": one(
        *("uplink-round", "uplinks are ahead", "device.c"),
        *("(device->heard_round + device->ahead) &", "(device->heard_round + device->ahead + 1) &"),
    ),
    "skips numbers": one(
        "numbering", "goes up by 2", "outbox.c", "device->oldest++;", "device->oldest += 2;"
    ),
    "changes its payload": one(
        *("same-payload", "another payload has this number", "outbox.c"),
        *("    own->size);", "    own->size - own->transmissions % 2);"),
    ),
    "reuses a round": one("unique-nonce", "sends a second time", "device.c", CLAIMED, ""),
    "gives up early": one(
        *("max-tx", "it gives up after 3 of 5", "outbox.c"),
        *("transmissions == max_tx(device)", "transmissions == 3"),
    ),
    "deaf after a while": one(
        *("keep-listening", "it has stopped listening", "device.c", VERDICT),
        "static int n;\nif (verdict != COMMONACK_OK || n++ > 60) return verdict;\nif (refuses",
    ),
    "gives up without a frame": one(
        *("missed-frame", "when its round's frame never comes", "device.c"),
        "_unanswered(device);\n        commonack_back_off(device);\n    }\n    in",
        "_abandon(device, 1);\n}\nin",
    ),
    "follows a scheme that it lacks": one(
        *("bloom", "it follows bloom frames, but takes no ACK", "device.c", HIT),
        "bool hit = frame.scheme != COMMONACK_BLOOM && holds(device, &frame, false);",
    ),
    "wrong segment": one(
        "segments", "check the formula for its segment", "murmur.c", "bytes[5] = 2", "bytes[5] = 1"
    ),
    "any segment": one(
        *("segments", "it takes an ACK from another's segment", "frame.c"),
        *("return COMMONACK_OTHER_SEGMENT", "return COMMONACK_OK"),
    ),
    "half the tag": one(
        "frame-tag", "the last byte of the tag", "seal.c", "i < tag_size; i++", "i < 4; i++"
    ),
    "short tags": one(
        "short-tag", "it takes a frame with a 4-byte tag", "frame.c", "tag == 4 &&", "false &&"
    ),
    "any version": one(
        "frame-format", "version 2", "frame.c", "(datagram[0] & 0xE0) != 0x60", "false"
    ),
    "no cap": one(
        *("false-positive-cap", "it believes a ribbon frame", "device.c"),
        *("commonack_at_most(frame.false_positive_rate, cap)", "cap"),
    ),
    "lists among keyed frames": one(
        "keyed-frames", "could forge", "device.c", "return !anew && (", "return false && ("
    ),
    "impatient": one(
        *("late-frame", "it takes no frame that is 0.15 P late", "device.c"),
        "closes = (ahead - 1) * period + (ahead == 1 ? period / 2 : period * 6 / 10);",
        "if (ahead > 1) opens -= period / 4;\ncloses = opens + period / 20;",
    ),
    "any round's ACK": one(
        "own-round", "a round that it didn't send in", "device.c", "if (!behind &&", "if (true &&"
    ),
    "follows replays": one(
        *("stale-frame", "it follows a replayed frame", "device.c"),
        *("rewinds ? SILENCE_FOR_REWIND * period :", "rewinds ? 0 :"),
    ),
    "fixed round length": one(
        *("round-length", "it keeps its round length", "device.c"),
        *("device->period = frame->round_ms;", "device->period = 100;"),
    ),
    "never jumps": one(
        *("station-restart", "restarts at another round", "device.c"),
        *("bool rewinds = (-step", "if (step > 999) return false;\nbool rewinds = (-step"),
    ),
    "barred for good": one(
        *("barring", "it stays barred for good", "pacing.c"),
        *(" && (uint32_t)round - device->barred_after <= LIFETIME_ROUNDS", " && round + 1"),
    ),
    "any announcement": one(
        *("announcement-tag", "it obeys an announcement with a wrong tag", "pacing.c"),
        *("!commonack_tag_is_right(config, datagram, size - TAG, TAG)", "!config"),
    ),
    "mask from the top": one(
        *(
            "repair-mask",
            "about a held message: the mask is 0b1",
            "outbox.c",
            "round, mask, payload",
        ),
        "round, mask ? mask << (8 - place) : 0, payload",
        repair=True,
    ),
    "plain product": one(
        *("repair-doubt", "it stops asking after 5 hits", "outbox.c"),
        *("(uint16_t)(message->tests + 1),", "message->tests,"),
        repair=True,
    ),
    "ignores gaps": one(
        *("repair-gap", "never sends a falsely acknowledged message again", "outbox.c"),
        *("gap = gap && suspect != COMMONACK_WINDOW;", "hit |= gap, gap = false;"),
        repair=True,
    ),
}

# Those of a device that listens for downlink messages.
LISTENERS = {
    "nonce without the id": one(
        *("downlink-message", "it listens, but confirms no message", "mailbox.c"),
        *("box->numbers[i] ^ id", "box->numbers[i]"),
    ),
    "ignores a repeated id": one(
        *("downlink-repeat", "doesn't confirm a message again", "mailbox.c"),
        *("id == box->kept_id ||", "id != box->kept_id &&"),
    ),
    "half a message's tag": one(
        *("downlink-tag", "the last byte of its tag", "seal.c"),
        *("datagram + header + size, TAG)", "datagram + header + size, TAG / 2)"),
    ),
    "trusts the message's round": Mistake(
        *("downlink-uplink", "a round that it didn't send in"),
        [
            ("mailbox.c", "if ((uint16_t)box->rounds[i] != short_round) continue;", ""),
            ("mailbox.c", "id, box->rounds[i],", "id, box->rounds[i] >> 16 << 16 | short_round,"),
        ],
    ),
    "takes two answers": one(
        *("downlink-replay", "a second answer to one uplink", "mailbox.c"),
        *("box->answerable = (uint8_t)i;", ""),
    ),
    "takes a message at any time": one(
        *("downlink-stale", "held back for 3 rounds", "mailbox.c"),
        *("ANSWER_ROUNDS = 2", "ANSWER_ROUNDS = 200"),
    ),
    "confirms in a used round": one(
        *("unique-nonce", "sends a second time", "device.c", CLAIMED),
        "if (offset < device->span_length[span]) return IS_CONFIRMING(device);",
    ),
}


def build_with(mistake, program, folder):
    """Compile `program`, which is "puppet" or "device", with the mistake in its library."""
    library = shutil.copytree(C_ROOT / "src", folder / "src")
    for name, old, new in mistake.edits:
        text = (library / name).read_text()
        assert old in text, old
        (library / name).write_text(text.replace(old, new))
    (library / "commonack.h").unlink()

    edited = {name for name, _, _ in mistake.edits}
    has_edited_header = any(name.endswith(".h") for name in edited)
    files = []
    for source in [*LIBRARY, *PROGRAMS[program]]:
        if source in LIBRARY and (has_edited_header or source.name in edited):
            files.append(library / source.name)
        else:
            files.append(folder / f"{source.parent.name}-{source.stem}.o")
            files[-1].write_bytes(_object_code(source))
    subprocess.run([*COMPILER, "-o", folder / program, *files, "-lmbedcrypto"], check=True)
    return folder / program


@cache
def _object_code(source):
    """Most mistakes are in one file, so the others need compiling only once."""
    with TemporaryDirectory() as folder:
        subprocess.run([*COMPILER, "-c", "-o", "code.o", source], cwd=folder, check=True)
        return Path(folder, "code.o").read_bytes()
