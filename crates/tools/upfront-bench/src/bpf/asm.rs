//! An assembler for the BPF instructions (RFC 9669) that the reference programs need.
//!
//! They are assembled here, not compiled, because each is made to measure with its sizes and addresses as constants.

use super::sys::{Instruction, Map};

#[derive(Clone, Copy)]
pub enum Register {
    R0 = 0,
    R1 = 1,
    R2 = 2,
    R3 = 3,
    R4 = 4,
    R6 = 6,
    R7 = 7,
    R8 = 8,
    R9 = 9,
    Stack = 10,
}

/// A register or a constant.
pub struct Operand(u8, Register, i32);

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self(0x08, register, 0)
    }
}

impl From<i32> for Operand {
    fn from(constant: i32) -> Self {
        Self(0, Register::R0, constant)
    }
}

#[derive(Clone, Copy)]
pub enum Size {
    U32 = 0x00,
    U16 = 0x08,
    U8 = 0x10,
    U64 = 0x18,
}

/// Comparisons of 64 bits, unsigned, but for the one that says otherwise.
pub enum Test {
    Equal = 0x15,
    Above = 0x25,
    Differs = 0x55,
    Differs32 = 0x56,
    Below = 0xa5,
}

pub enum Helper {
    MapLookup = 1,
    TailCall = 12,
    Redirect = 23,
    AdjustHead = 44,
    FibLookup = 69,
}

/// A program under construction. Jumps go forward only.
#[derive(Default)]
pub struct Asm {
    code: Vec<Instruction>,
    jumps: Vec<(usize, &'static str)>,
}

impl Asm {
    fn put(&mut self, opcode: u8, to: Register, from: Register, offset: i16, immediate: i32) -> &mut Self {
        self.code.push(Instruction { opcode, registers: (from as u8) << 4 | to as u8, offset, immediate });
        self
    }

    fn with(&mut self, opcode: u8, to: Register, Operand(source, from, constant): Operand) -> &mut Self {
        self.put(opcode | source, to, from, 0, constant)
    }

    pub fn set(&mut self, to: Register, value: impl Into<Operand>) -> &mut Self {
        self.with(0xb7, to, value.into())
    }

    pub fn add(&mut self, to: Register, value: impl Into<Operand>) -> &mut Self {
        self.with(0x07, to, value.into())
    }

    pub fn subtract(&mut self, to: Register, value: impl Into<Operand>) -> &mut Self {
        self.with(0x17, to, value.into())
    }

    pub fn or(&mut self, to: Register, value: impl Into<Operand>) -> &mut Self {
        self.with(0x47, to, value.into())
    }

    pub fn xor(&mut self, to: Register, value: impl Into<Operand>) -> &mut Self {
        self.with(0xa7, to, value.into())
    }

    /// Adds one to 64 bits of memory, through R1.
    pub fn increment(&mut self, at: (Register, i16)) -> &mut Self {
        self.load(Size::U64, Register::R1, at).add(Register::R1, 1).store(Size::U64, at, Register::R1)
    }

    pub fn load(&mut self, size: Size, to: Register, (base, offset): (Register, i16)) -> &mut Self {
        self.put(0x61 | size as u8, to, base, offset, 0)
    }

    pub fn store(&mut self, size: Size, (base, offset): (Register, i16), from: Register) -> &mut Self {
        self.put(0x63 | size as u8, base, from, offset, 0)
    }

    /// Copies through R1.
    pub fn copy(&mut self, size: Size, to: (Register, i16), from: (Register, i16)) -> &mut Self {
        self.load(size, Register::R1, from).store(size, to, Register::R1)
    }

    pub fn add_atomically(&mut self, (base, offset): (Register, i16), from: Register) -> &mut Self {
        self.put(0xdb, base, from, offset, 0)
    }

    /// The map itself, for a helper.
    pub fn map(&mut self, to: Register, map: &Map) -> &mut Self {
        self.wide(to, Register::R1, map)
    }

    /// The address of the value of a one-element array.
    pub fn map_value(&mut self, to: Register, map: &Map) -> &mut Self {
        self.wide(to, Register::R2, map)
    }

    /// A 16-byte load, in which the source field tells the kernel what to make of the descriptor.
    fn wide(&mut self, to: Register, kind: Register, map: &Map) -> &mut Self {
        self.put(0x18, to, kind, 0, map.descriptor()).put(0, Register::R0, Register::R0, 0, 0)
    }

    pub fn call(&mut self, helper: Helper) -> &mut Self {
        self.put(0x85, Register::R0, Register::R0, 0, helper as i32)
    }

    pub fn jump_if(&mut self, left: Register, test: Test, right: impl Into<Operand>, label: &'static str) -> &mut Self {
        self.jumps.push((self.code.len(), label));
        self.with(test as u8, left, right.into())
    }

    /// Makes the earlier jumps to `label` land here.
    pub fn label(&mut self, label: &'static str) -> &mut Self {
        for (at, _) in self.jumps.extract_if(.., |jump| jump.1 == label) {
            self.code[at].offset = (self.code.len() - at - 1) as i16;
        }
        self
    }

    /// Returns what R0 holds.
    pub fn exit(&mut self) -> &mut Self {
        self.put(0x95, Register::R0, Register::R0, 0, 0)
    }

    pub(super) fn finish(&self) -> &[Instruction] {
        assert!(self.jumps.is_empty(), "a jump has no label");
        &self.code
    }
}
