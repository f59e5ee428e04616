-- A Wireshark dissector for commonack's wire version 1 (docs/protocol.md).
-- Copy it into the personal Lua plugins folder, or run: tshark -X lua_script:commonack.lua
-- It uses arithmetic in place of bit operators, which differ between Wireshark's Lua versions.

local commonack = Proto("commonack", "Common message acknowledgments")
local USUAL_PORTS = { [17440] = true, [17441] = true }
local USUAL_GROUPS = { ["239.255.74.40"] = true, ["ff15::4a28"] = true }
local MAX_DATAGRAM, MAX_PAYLOAD = 1232, 1200
local SCHEMES = { "le", "bloom", "hash", "concat", "enum", "ribbon", "plug-in" }
local MASK_BYTES = { [0] = 0, 1, 2, 4 }

local fields = {
    kind = ProtoField.string("commonack.kind", "Kind"),
    version = ProtoField.uint8("commonack.version", "Version", base.DEC, nil, 0xC0),
    payload = ProtoField.bytes("commonack.payload", "Payload"),
    tag = ProtoField.bytes("commonack.tag", "Tag"),
    cookie = ProtoField.bytes("commonack.cookie", "Cookie"),

    empty = ProtoField.bool("commonack.empty", "Empty", 8, nil, 0x08),
    mask_bytes = ProtoField.uint8("commonack.mask_size", "Mask size", base.DEC,
        { [0] = "none", "1 byte", "2 bytes", "4 bytes" }, 0x06),
    wide = ProtoField.bool("commonack.wide", "Wide identifier", 8, nil, 0x01),
    device = ProtoField.uint64("commonack.device", "Device", base.HEX),
    boot = ProtoField.uint64("commonack.boot", "Boot", base.HEX),
    seq = ProtoField.uint24("commonack.seq", "Seq"),
    round_low = ProtoField.uint16("commonack.round_low", "Round, low 16 bits"),
    mask = ProtoField.uint32("commonack.mask", "Mask", base.HEX),
    role = ProtoField.string("commonack.role", "Role"),

    id = ProtoField.uint32("commonack.id", "Downlink message's id", base.HEX),
    gateway = ProtoField.bytes("commonack.gateway", "Gateway"),
    relay_tag = ProtoField.bytes("commonack.relay_tag", "Relay tag"),

    segmented = ProtoField.bool("commonack.segmented", "Segment", 8, nil, 0x10),
    short_tag = ProtoField.bool("commonack.short_tag", "Short tag", 8, nil, 0x08),
    scheme = ProtoField.uint8("commonack.scheme", "Scheme", base.DEC, SCHEMES, 0x07),
    round = ProtoField.uint64("commonack.round", "Round"),
    k = ProtoField.uint32("commonack.k", "K", base.DEC, nil, 0xFFFC0000),
    variant = ProtoField.uint32("commonack.variant", "Variant", base.DEC, nil, 0x0003F000),
    round_ms = ProtoField.uint32("commonack.round_ms", "Round length in ms"),
    segment = ProtoField.uint8("commonack.segment", "Segment number"),
    last_segment = ProtoField.uint8("commonack.last_segment", "Last segment"),
    bits = ProtoField.uint16("commonack.bits", "B"),

    probability = ProtoField.double("commonack.probability", "Sending probability"),
}
commonack.fields = fields
local malformed = ProtoExpert.new("commonack.malformed", "Malformed", expert.group.MALFORMED,
    expert.severity.ERROR)
commonack.experts = { malformed }

local function bits(value, lowest, count)
    return math.floor(value / 2 ^ lowest) % math.floor(2 ^ count)
end

local function is_zeros(data, offset, size)
    return data:raw(offset, size) == string.rep("\0", size)
end

-- Each layout gives the fields' places and a summary, or nil and what is wrong.

-- An uplink listens if its mask is padded, so that the upper half of its bytes are zeros.
local function role_of(data, mask_at, mask_bytes, empty)
    if mask_bytes == 0 or not is_zeros(data, mask_at, math.ceil(mask_bytes / 2)) then return nil end
    return empty and is_zeros(data, mask_at, mask_bytes) and "poll" or "listening"
end

local function uplink(data, first)
    local id_bytes, mask_bytes = 4 + 4 * bits(first, 0, 1), MASK_BYTES[bits(first, 1, 2)]
    local empty, header = bits(first, 3, 1) == 1, 11 + id_bytes + mask_bytes
    local payload = data:len() - header - 8
    local confirms = first == 0x5E or first == 0x5F
    if bits(first, 4, 1) == 1 and not confirms then return nil, "bit 4 is set" end
    if payload < 0 or payload > (empty and 0 or MAX_PAYLOAD) then return nil, "wrong length" end
    if id_bytes == 8 and data(1, 4):uint() == 0 then return nil, "a narrow identifier" end
    local at = 1 + id_bytes
    local role = confirms and "confirmation" or role_of(data, at + 10, mask_bytes, empty)
    local content = (empty and "empty" or payload .. " bytes") .. (role and ", " .. role or "")
    return {
        { "empty", 0, 1 }, { "mask_bytes", 0, 1 }, { "wide", 0, 1 }, { "device", 1, id_bytes },
        { "boot", at, 5 }, { "seq", at + 5, 3 }, { "round_low", at + 8, 2 },
        { confirms and "id" or "mask", at + 10, mask_bytes },
        { "role", at + 10, role and mask_bytes or 0, role }, { "payload", header, payload },
        { "tag", header + payload, 8 },
        round_low = data(at + 8, 2):uint(),
    }, string.format("device %s, seq %d, %s", data(1, id_bytes):bytes():tohex(true),
        data(at + 5, 3):uint(), content)
end

local function downlink_message(data, first)
    local id_bytes = 4 + 4 * bits(first, 4, 1)
    local header = 7 + id_bytes
    local payload = data:len() - header - 12
    if payload < 0 or payload > MAX_PAYLOAD then return nil, "wrong length" end
    if id_bytes == 8 and data(1, 4):uint() == 0 then return nil, "a narrow identifier" end
    if is_zeros(data, header - 4, 4) then return nil, "the id is 0" end
    return {
        { "device", 1, id_bytes }, { "round_low", header - 6, 2 }, { "id", header - 4, 4 },
        { "payload", header, payload }, { "tag", header + payload, 8 },
        { "relay_tag", header + payload + 8, 4 },
    }, string.format("device %s, id %s, %d bytes", data(1, id_bytes):bytes():tohex(true),
        data(header - 4, 4):bytes():tohex(true), payload)
end

local function frame(data, first)
    local extra, tag = 2 * bits(first, 4, 1), 8 - 4 * bits(first, 3, 1)
    local payload, scheme = data:len() - 10 - extra - tag, SCHEMES[bits(first, 0, 3)]
    if payload < 1 or data:len() > MAX_DATAGRAM then return nil, "wrong length" end
    if not scheme then return nil, "no such scheme" end
    local word = data(6, 4):uint()
    local round_ms = bits(word, 0, 10) * math.floor(10 ^ bits(word, 10, 2))
    if round_ms < 10 then return nil, "a round below 10 ms" end
    local summary = string.format("%s, round %s, K = %d", scheme, tostring(data(1, 5):uint64()),
        bits(word, 18, 14))
    if extra > 0 then
        local segment, last = data(10, 1):uint(), data(11, 1):uint()
        if last == 0 or segment > last then return nil, "impossible segment numbers" end
        summary = string.format("%s, segment %d of 0 to %d", summary, segment, last)
    end
    return {
        { "segmented", 0, 1 }, { "short_tag", 0, 1 }, { "scheme", 0, 1 }, { "round", 1, 5 },
        { "round_low", 4, 2 }, { "k", 6, 4 }, { "variant", 6, 4 }, { "round_ms", 8, 2, round_ms },
        { "segment", 10, math.min(extra, 1) }, { "last_segment", 11, math.min(extra, 1) },
        { "bits", 10 + extra, payload, 8 * payload }, { "payload", 10 + extra, payload },
        { "tag", 10 + extra + payload, tag },
        round_low = data(4, 2):uint(),
        is_idle = bits(word, 18, 14) == 0 and is_zeros(data, 10 + extra, payload),
    }, summary
end

local function announcement(data)
    if data:len() ~= 16 then return nil, "wrong length" end
    local probability = (data(6, 2):uint() + 1) / 65536
    return {
        { "round", 1, 5 }, { "round_low", 4, 2 }, { "probability", 6, 2, probability },
        { "tag", 8, 8 },
    }, string.format("round %s, send with probability %.3g", tostring(data(1, 5):uint64()),
        probability)
end

local function request(data)
    if data:len() ~= 30 then return nil, "wrong length" end
    return { { "device", 1, 8 }, { "cookie", 9, 13 }, { "tag", 22, 8 } }, "for unicast"
end

local function challenge()
    return { { "cookie", 1, 13 } }, "for unicast"
end

local function path_check(data)
    return { { "cookie", 1, 8 } }, "cookie " .. data(1, 8):bytes():tohex(true)
end

local function report(data)
    return { { "gateway", 3, 8 } }, "from the gateway " .. data(3, 8):bytes():tohex(true)
end

local function parse(data)
    local first = data:len() > 0 and data(0, 1):uint() or 0
    if data:len() < data:reported_len() then return "unknown", nil, "not captured whole" end
    if bits(first, 6, 2) ~= 1 then return "unknown", nil, "not version 1" end
    if first == 0x60 and data:len() == 9 then return "path challenge", path_check(data) end
    if first == 0x50 and data:len() == 9 then return "path response", path_check(data) end
    if first == 0x50 and data:len() >= 43 then return "reception report", report(data) end
    if first == 0x60 and data:len() == 2 then return "report answer", {}, "reports are taken" end
    if first == 0x68 or first == 0x78 then
        return "downlink message", downlink_message(data, first)
    end
    if first == 0x50 then return "request", request(data) end
    if first == 0x70 then return "announcement", announcement(data) end
    if first == 0x60 and data:len() == 14 then return "challenge", challenge() end
    if bits(first, 5, 1) == 1 then return "frame", frame(data, first) end
    return "uplink", uplink(data, first)
end

-- What the capture has shown so far: the low bits of the rounds that frames have closed, and for each
-- endpoint whether it is commonack's, and what was last sent to it.
local rounds_seen, endpoints = {}, {}
function commonack.init() rounds_seen, endpoints = {}, {} end

local function endpoint(address, port)
    local name = tostring(address) .. " " .. port
    endpoints[name] = endpoints[name] or { ours = USUAL_PORTS[port], claimed = {} }
    return endpoints[name]
end

function commonack.dissector(data, packet, tree)
    local kind, layout, summary = parse(data)
    local own = tree:add(commonack, data())
    packet.cols.protocol, packet.cols.info = "commonack", kind .. ": " .. summary
    own:add(fields.kind, kind):set_generated()
    if not layout then
        own:add_proto_expert_info(malformed, summary)
        return data:len()
    end
    if kind == "frame" then rounds_seen[layout.round_low] = true end
    own:add(fields.version, data(0, 1))
    for _, place in ipairs(layout) do
        local field, offset, size, value = fields[place[1]], place[2], place[3], place[4]
        if size > 0 and value then
            own:add(field, data(offset, size), value)
        elseif size > 0 then
            own:add(field, data(offset, size))
        end
    end
    return data:len()
end

-- Weighs one datagram as evidence for its endpoint, and returns whether to claim it. Shape alone says
-- little: a CoAP GET and a quarter of all QUIC packets pass for uplinks, and text for frames.
local function is_evidence(data, packet, to)
    local kind, layout = parse(data)
    local last_round, was_in_step = to.round, to.in_step
    to.round, to.in_step = nil, false
    if not layout or not data:raw():find("[^%g%s]") then return false end
    if kind == "request" then
        to.ours = is_zeros(data, 9, 13)
    elseif kind == "frame" then
        to.round = data(1, 5):uint64():tonumber()
        local step = to.round - (last_round or to.round)
        to.ours = step == 1 or step == 2 or layout.is_idle or USUAL_GROUPS[tostring(packet.dst)]
    elseif kind == "uplink" then
        local low = layout.round_low
        to.in_step = (rounds_seen[(low - 1) % 65536] or rounds_seen[low]) and low
        -- Two uplinks in a row for different current rounds settle it. Until then one is claimed
        -- only if nothing else has come to this endpoint just before.
        to.ours = to.in_step and was_in_step and was_in_step ~= low
        return to.in_step and was_in_step ~= false
    end
    return to.ours
end

-- On other ports. Wireshark reads packets again and in any order, so each is weighed only once.
local function recognise(data, packet, tree)
    local to, from = endpoint(packet.dst, packet.dst_port), endpoint(packet.src, packet.src_port)
    if not (to.ours or from.ours or packet.visited) then
        to.claimed[packet.number] = is_evidence(data, packet, to) or nil
    end
    if not (to.ours or from.ours or to.claimed[packet.number]) then return false end
    commonack.dissector(data, packet, tree)
    return true
end

commonack:register_heuristic("udp", recognise)
for port in pairs(USUAL_PORTS) do DissectorTable.get("udp.port"):add(port, commonack) end
