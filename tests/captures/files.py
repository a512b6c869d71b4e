"""Packets with known samples, and the files that analysers, simulators and editors would make of them."""

import io
import struct
import zipfile

import numpy as np

from biosoc_host.captures.interface import Hints
from biosoc_host.captures.recognition import dataport_bytes
from biosoc_host.captures.source import CaptureFile
from firmware_protocol import Decoder
from tests.firmware_protocol.streams import collect, signal, wire


def stream(rows=12, chips=(0, 3), kind="noise", seed=0):
    """Samples, and their packets as (packets, 44) bytes."""
    samples, dac = signal(kind, rows, chips, np.random.default_rng(seed))
    return samples, wire(chips, samples, dac, counter=65_530).reshape(-1, 44)


def decoded(content, path=None, piece=1 << 20, **hints):
    """The samples in a file's content, which comes in pieces of this size."""
    data = content.encode() if isinstance(content, str) else content
    file = CaptureFile(lambda: (data[at : at + piece] for at in range(0, len(data), piece)), "it", path)
    found, pieces = dataport_bytes(file, Hints(**hints))
    decoder = Decoder(found.chips)
    blocks = [block for each in pieces for block in decoder.feed(each)] + decoder.flush()
    return collect(blocks, found.chips)[0]


def cycles(packets, delay=1, idle=7, lsb_first=False):
    """Framesync and data in each clock cycle."""
    bits = np.unpackbits(packets, axis=1)
    if lsb_first:
        bits = bits.reshape(len(bits), -1, 16)[:, :, ::-1].reshape(len(bits), -1)
    data = np.pad(bits, ((0, 0), (idle + delay, 0)))
    framesync = np.zeros_like(data)
    framesync[:, idle] = 1
    return framesync.ravel(), data.ravel()


def pins(packets, **options):
    """Levels by name, four samples to a cycle. Data change with the clock's rise, and are valid at its fall."""
    framesync, data = cycles(packets, **options)
    return {
        "led": np.arange(4 * len(data)) // 97 % 2,
        "sdo": data.repeat(4),
        "fs": framesync.repeat(4),
        "sclk": np.tile([1, 1, 0, 0], len(data)),
    }


def changes(levels):
    """The samples at which any pin changes, and all levels there."""
    table = np.column_stack(list(levels.values()))
    at = np.flatnonzero(np.diff(table, axis=0, prepend=-1).any(axis=1))
    return zip(at.tolist(), table[at].tolist(), strict=True)


def vcd(levels, codes=("!", "b", "#1", "$"), space="\n", form="{value}{code}"):
    text = "$date today $end\n$timescale 1ns $end\n$scope module top $end\n"
    text += "".join(f"$var wire 1 {code} {name} $end\n" for code, name in zip(codes, levels, strict=False))
    words, before = ["$upscope $end\n$enddefinitions $end"], [None] * len(levels)
    for time, row in changes(levels):
        words.append(f"#{5 * time}")
        words += [
            form.format(value=new, code=code)
            for code, new, old in zip(codes, row, before, strict=False)
            if new != old
        ]
        before = row
    return text + space.join(words) + "\n"


def vcd_of_a_bus(levels):
    text = "$scope module top $end $var reg 4 b port [3:0] $end $var real 1 r v $end "
    text += "$upscope $end $enddefinitions $end\n"
    lines = (f"#{time}\nb{int(''.join(map(str, row)), 2):b} b\nr0.5 r\n" for time, row in changes(levels))
    return text + "$comment 1b #9999999 $end\n$dumpvars bx b $end\n" + "".join(lines)


def raw_samples(levels, unit=1):
    return (
        sum(level.astype(int) << bit + 6 * (unit - 1) for bit, level in enumerate(levels.values()))
        .astype(f"<u{unit}")
        .tobytes()
    )


def session(levels, chunk=3001):
    samples, file = raw_samples(levels, 2), io.BytesIO()
    probes = "".join(f"probe{bit + 7}={name}\n" for bit, name in enumerate(levels))
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("version", "2")
        archive.writestr("metadata", f"[global]\n[device 1]\ncapturefile=logic-1\n{probes}unitsize=2\n")
        for at in reversed(range(0, len(samples), chunk)):
            archive.writestr(f"logic-1-{at // chunk + 1}", samples[at : at + chunk])
    return file.getvalue()


def saleae_channel(level, version=0):
    times = (np.flatnonzero(np.diff(level)) + 1) * 1e-8
    middle = struct.pack("<QId", 1, level[0], 1e8) if version else struct.pack("<I", level[0])
    return (
        b"<SALEAE>"
        + struct.pack("<ii", version, 0)
        + middle
        + struct.pack("<ddQ", 0, len(level) * 1e-8, len(times))
        + times.tobytes()
    )


def level_table(levels, time=lambda sample: f"{sample * 1e-8 - 1e-5:.9f}", first="Time [s]", comma=","):
    rows = ([time(at), *map(str, row)] for at, row in changes(levels))
    return "".join(comma.join(row) + "\n" for row in [[first, *levels], *rows])


def ila(probes, radixes=None):
    rows = zip(*probes.values(), strict=True)
    text = f"Sample in Buffer,Sample in Window,TRIGGER,{','.join(probes)}\n"
    text += f"Radix - UNSIGNED,UNSIGNED,UNSIGNED,{radixes}\n" if radixes else ""
    return text + "".join(
        f"{at},{at},{int(at == 3)},{','.join(map(str, row))}\n" for at, row in enumerate(rows)
    )


def ila_of_pins(packets):
    return ila(dict(zip(("u/fs", "u/sdo"), cycles(packets), strict=True)), "HEX,BINARY")


def ila_with_stalls(packets):
    """Each packet's tenth word stays on the bus for a second cycle, which only `valid` shows."""
    words = packets.view(">u2")[:, [*range(10), *range(9, 22)]].ravel()
    valid = np.tile(np.arange(23) != 10, len(packets)).astype(int)
    count = np.arange(len(words))
    probes = {"count[7:0]": count % 256, "odd": count % 2, "word[15:0]": words.view(">i2"), "valid": valid}
    return ila(probes, "UNSIGNED,HEX,SIGNED,HEX")


def words(packets, size):
    data = packets.tobytes()
    return [int.from_bytes(data[at : at + size]) for at in range(0, len(data), size)]


def each(packets, size, form):
    """`form` for each word of `size` bytes, with its index."""
    return "".join(form.format(word, index) for index, word in enumerate(words(packets, size)))


def dump(packets, form, title="", size=16):
    """`form` takes the offset, the bytes in hexadecimal, and the characters."""
    data = packets.tobytes()
    parts = ((at, data[at : at + size]) for at in range(0, len(data), size))
    return title + "".join(
        form.format(
            at, part.hex(" ").upper(), "".join(c if c.isprintable() else "." for c in part.decode("latin-1"))
        )
        for at, part in parts
    )


def dump_of_words(packets, offset, word, size, count, step):
    """Lines of `count` words of `size` bytes, whose offsets rise by `step`."""
    every = [word.format(value) for value in words(packets, size)]
    lines = (every[at : at + count] for at in range(0, len(every), count))
    return "".join(" ".join([offset.format(n * step), *line]) + "\n" for n, line in enumerate(lines))


def intel_hex(packets):
    records = [bytes([44, *(44 * index).to_bytes(2), 0, *packet]) for index, packet in enumerate(packets)]
    return "".join(
        f":{record.hex()}{-sum(record) % 256:02x}\n" for record in [b"\2\0\0\4\x20\0", *records, b"\0\0\0\1"]
    )


def sigrok_bits(levels):
    lines = (
        f"{name}:{' '.join(f'{byte:08b}' for byte in np.packbits(level[at : at + 64]))}\n"
        for at in range(0, len(levels["sclk"]), 64)
        for name, level in levels.items()
    )
    return "libsigrok 0.5.2\nAcquisition with 4/8 channels at 16 MHz\n" + "".join(lines)


LOGIC_2 = 'name,type,start_time,duration,"mosi","miso"\n"SPI","enable",0,0.1,,\n'
LOGIC_1 = "Time [s],Packet ID,MOSI,MISO\n"
PIN_FILES = {
    "VCD": vcd,
    "VCD on one line, of vectors": lambda levels: vcd(levels, space=" ", form="b{value} {code}"),
    "VCD of a bus": vcd_of_a_bus,
    "sigrok session": session,
    "sigrok's bits": sigrok_bits,
    "samples of 8 pins": raw_samples,
    "samples of 16 pins": lambda levels: raw_samples(levels, 2),
    "Logic 2 CSV": level_table,
    "Logic 1 CSV": lambda levels: level_table(levels, str, "Sample", ", "),
    "Logic 1 CSV with one number": lambda levels: (
        "Time[s], Data[Hex]\n"
        + "".join(f"{at * 1e-8:.15f}, 0x{int(''.join(map(str, row)), 2):X}\n" for at, row in changes(levels))
    ),
    "CSV with dates": lambda levels: level_table(levels, "2024-03-01T10:00:00.{:09d}+00:00".format),
    "CSV with rounded times": lambda levels: level_table(
        levels, lambda at: f"{1e-4 + at / 1e8:.2E}".replace(".", ","), comma=";"
    ),
}
WORD_FILES = {
    "Logic 2 SPI": lambda p: LOGIC_2 + each(p, 1, '"SPI","result",{1},0.1,0x00,0x{0:02X}\n'),
    "Logic 2 SPI on MOSI, 16 bits": lambda p: LOGIC_2 + each(p, 2, '"SPI","result",{1},0.1,0x{0:04X},\n'),
    "Logic 2 with two analysers": lambda p: (
        LOGIC_2 + each(p, 1, "B,result,{1},0,,{0}\nSPI,result,{1},0,7,9\n")
    ),
    "Logic 1 SPI": lambda p: LOGIC_1 + each(p, 1, "{1}e-006,0,0xFF,0x{0:02X}\n"),
    "Logic 1 SPI in ASCII and hex": lambda p: LOGIC_1 + each(p, 1, "{1},,'0' (0x00),'{0}' (0x{0:02X})\n"),
    "Logic 1 SPI in binary": lambda p: LOGIC_1 + each(p, 1, "{1},0,,0b  {0:09_b}\n").replace("_", "  "),
    "Logic 1, all analysers": lambda p: (
        "Time [s], Analyzer Name, Decoded Protocol Result\n"
        + each(p, 1, "{1},SPI,MOSI: 0x00;  MISO: 0x{0:02X}\n")
    ),
    "sigrok words": lambda p: each(p, 1, "spi-1: {0:02X}\n"),
    "sigrok words of two lines": lambda p: each(
        p, 2, "1-2 spi-1: 0\n{1}-9 spi-1: 00\n{1}-9 spi-1: {0:02X}\n"
    ),
    "sigrok transfers": lambda p: "".join(f"spi-1: {packet.tobytes().hex(' ')}\n" for packet in p),
    "ILA without radixes": lambda p: ila({"q[31:0]": map("{:x}".format, words(p, 4))}),
    "ILA with stalls": ila_with_stalls,
    "ILA of pins": ila_of_pins,
    "readmemh with addresses": lambda p: each(p, 2, "@{1:x} {0:x}\n"),
    "readmemh backwards": lambda p: "\n".join(each(p, 44, "@{1:04X} {0:088X}\n").split("\n")[::-1]),
    "readmemh with comments": lambda p: "/* FF90\n @7 */\n" + each(p, 4, "{0:09_x} // word {1}\n"),
    "writememh": lambda p: each(p, 2, "// 0x{1:08x}\n{0:04x}\n"),
    "readmemh with unknown words after": lambda p: each(p, 1, "{0:x} ") + "xx\n" * 50,
    "readmemb": lambda p: each(p, 2, "{0:016b}\n"),
    "decimal words": lambda p: each(p, 2, "{0}\n"),
    "Verilog literals": lambda p: each(p, 2, "16'h{0:X},\n"),
    "COE": lambda p: (
        "; RAM\nmemory_initialization_radix=10;\nmemory_initialization_vector=\n" + each(p, 2, "{0},\n") + ";"
    ),
    "xxd -i": lambda p: (
        "unsigned char c[] = {\n" + each(p, 1, "0x{0:02x}, ") + "\n};\nunsigned int c_len = 1056;\n"
    ),
    "C array in decimal": lambda p: (
        "#include <stdint.h>\nconst uint16_t c[2][9] = {{" + each(p, 2, "{0}u, /* }} */") + "}};"
    ),
    "C array of wide type": lambda p: "uint32_t c[] =\n{\n" + each(p, 2, "0x{0:08X}UL, // {1}\n") + "};",
    "Java array": lambda p: "byte[] c = new byte[] {" + ", ".join(map(str, p.view("i1").ravel())) + "};",
    "Python list": lambda p: str(words(p, 1)),
    "Intel HEX": intel_hex,
    "HxD": lambda p: dump(p, "{:08X}  {:47}  {}\r\n", "Offset(h) 00 01 02 03  Decoded text\r\n\r\n").encode(
        "latin-1"
    ),
    "WinHex in decimal": lambda p: dump(p, "{:8d}   {:71}   {}\n", "Offset   0  1  2  3\n", size=24),
    "010 Editor": lambda p: dump(p, "{:04X}h: {:59} {}\n", size=20),
    "od": lambda p: dump(p, "{:07o} {}\n") + f"{p.size:07o}\n",
    "gdb": lambda p: dump(p, "0x2000{0:04x} <c+{0}>:\t{1}\n", size=8),
    "J-Link": lambda p: dump(p, "2000{:04X} = {}\n"),
    "ModelSim, which counts words": lambda p: dump_of_words(p, "{:5d}:", "{:04x}", 2, 4, 4),
    "dump that counts words of 32 bits": lambda p: dump_of_words(p, "{:04X}:", "{:08X}", 4, 8, 8),
    "od in octal": lambda p: dump_of_words(p, "{:07o}", "{:06o}", 2, 8, 16),
    "od -b": lambda p: dump_of_words(p, "{:07o}", "{:03o}", 1, 16, 16),
    "hexdump -d": lambda p: dump_of_words(p, "{:07x}", "  {:05d}", 2, 8, 16),
    "xxd -b": lambda p: dump_of_words(p, "{:08x}:", "{:08b}", 1, 6, 6),
    "readmemh of a wider memory": lambda p: each(p, 2, "{0:08x}\n"),
    "second C array": lambda p: "int gains[] = {20, 80};\nuint16_t c[] = {" + each(p, 2, "{0}, ") + "};",
    "SystemVerilog array": lambda p: "logic [15:0] c [] = '{" + each(p, 2, "16'h{0:04X}, ") + "};",
}
