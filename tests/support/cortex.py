"""Build C for a Cortex-M4 with ziglang, and run it in the emulator unicorn."""

import subprocess
import sys

import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const as arm

FLAGS = ["-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp", "-std=c99", "-O2"]
_STACK, _ROOM, _RETURN = 0x2000_0000, 0x4_0000, 0x3000_0000
_PAINT = b"\xa5"


def build(sources, target, *flags):
    """Compile and link with no start-up code: the emulator calls `main` itself."""
    command = [sys.executable, "-m", "ziglang", "cc", *FLAGS, "-Wl,-e,main", *flags]
    subprocess.run([*command, *map(str, sources), "-o", str(target)], check=True)
    return target


class Chip:
    """A program in memory. `flash` and `ram` are the bytes of its sections."""

    def __init__(self, path):
        self.core = core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        core.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        for start, size in ((0, 0x100_0000), (_STACK, _ROOM), (_RETURN, 0x1000)):
            core.mem_map(start, size)
        with open(path, "rb") as file:
            elf = ELFFile(file)
            for segment in elf.iter_segments("PT_LOAD"):
                core.mem_write(segment["p_vaddr"], segment.data())
            self.symbols = {
                x.name: x.entry for x in elf.get_section_by_name(".symtab").iter_symbols()
            }
            sections = [(x["sh_flags"], x["sh_size"]) for x in elf.iter_sections()]
        self.flash = sum(size for flags, size in sections if flags & 3 == 2)
        self.ram = sum(size for flags, size in sections if flags & 3 == 3)
        core.mem_write(_STACK, _PAINT * _ROOM)

    def main(self):
        """Run `main`, and return its value."""
        self.core.reg_write(arm.UC_ARM_REG_SP, _STACK + _ROOM)
        self.core.reg_write(arm.UC_ARM_REG_LR, _RETURN | 1)
        self.core.emu_start(self.symbols["main"]["st_value"] | 1, _RETURN, timeout=120_000_000)
        assert self.core.reg_read(arm.UC_ARM_REG_PC) == _RETURN, "It did not end."
        return self.core.reg_read(arm.UC_ARM_REG_R0)

    def stack(self):
        """Return the most bytes of stack that have been used."""
        return len(bytes(self.core.mem_read(_STACK, _ROOM)).lstrip(_PAINT))

    def count(self, function):
        """Return a list that will get the instructions of each call of a function."""
        counts, entry, lengths, back = [], self.symbols[function]["st_value"] & ~1, {}, [None]

        def on_block(core, address, size, _):
            if address == entry:
                counts.append(0)
                back[0] = core.reg_read(arm.UC_ARM_REG_LR) & ~1
            elif address == back[0]:
                back[0] = None
            if back[0] is not None:
                if (address, size) not in lengths:
                    lengths[address, size] = _instructions(core.mem_read(address, size))
                counts[-1] += lengths[address, size]

        self.core.hook_add(unicorn.UC_HOOK_BLOCK, on_block)
        return counts


def _instructions(code):
    at = count = 0
    while at < len(code):  # a Thumb instruction has four bytes if its top five bits are past 11100
        at, count = at + (4 if code[at + 1] >= 0xE8 else 2), count + 1
    return count
