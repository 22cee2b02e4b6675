//! An interpreter for classic BPF, to which libpcap compiles tcpdump's filter expressions.
//!
//! The XDP program and the FEA both run it. Any instructions are safe to run: the caller limits the
//! number of steps, and whatever is undefined ends the run with [`Verdict::Fault`].

/// The kernel's `BPF_MAXINSNS`.
pub const MAX_INSTRUCTIONS: usize = 4096;

const CLASS: u16 = 0x07;
const LD: u16 = 0x00;
const LDX: u16 = 0x01;
const ST: u16 = 0x02;
const STX: u16 = 0x03;
const ALU: u16 = 0x04;
const JMP: u16 = 0x05;
const RET: u16 = 0x06;

const SIZE: u16 = 0x18;
const MODE: u16 = 0xe0;
const IMM: u16 = 0x00;
const ABS: u16 = 0x20;
const IND: u16 = 0x40;
const MEM: u16 = 0x60;
const LEN: u16 = 0x80;
const MSH: u16 = 0xa0;

const OPERATION: u16 = 0xf0;
const ADD: u16 = 0x00;
const SUB: u16 = 0x10;
const MUL: u16 = 0x20;
const DIV: u16 = 0x30;
const OR: u16 = 0x40;
const AND: u16 = 0x50;
const LSH: u16 = 0x60;
const RSH: u16 = 0x70;
const NEG: u16 = 0x80;
const MOD: u16 = 0x90;
const XOR: u16 = 0xa0;
const JA: u16 = 0x00;
const JEQ: u16 = 0x10;
const JGT: u16 = 0x20;
const JGE: u16 = 0x30;
const JSET: u16 = 0x40;

/// The operand is the register X, and not the constant.
const SOURCE_X: u16 = 0x08;
/// The result is the register A, and not the constant.
const RETURN_A: u16 = 0x10;
const TXA: u16 = 0x80;

const MEMORY_WORDS: usize = 16;

/// A `struct sock_filter`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instruction {
    pub code: u16,
    pub jt: u8,
    pub jf: u8,
    pub k: u32,
}

impl Instruction {
    pub const ACCEPT: Self = Self { code: RET, jt: 0, jf: 0, k: u32::MAX };
    pub const REJECT: Self = Self { k: 0, ..Self::ACCEPT };

    /// Skips that many instructions.
    pub const fn skip(count: u32) -> Self {
        Self { code: JMP | JA, jt: 0, jf: 0, k: count }
    }

    pub const fn is_return(self) -> bool {
        self.code & CLASS == RET
    }

    /// The fields lie in their order, from the highest bits down.
    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "each cast takes one field")]
    pub const fn from_bits(bits: u64) -> Self {
        let (jt, jf) = ((bits >> 40) as u8, (bits >> 32) as u8);
        Self { code: (bits >> 48) as u16, jt, jf, k: bits as u32 }
    }

    pub const fn bits(self) -> u64 {
        (self.code as u64) << 48 | (self.jt as u64) << 40 | (self.jf as u64) << 32 | self.k as u64
    }
}

/// The frame that a filter examines.
pub trait Input {
    /// The frame's length on the wire.
    fn length(&mut self) -> u32;

    /// Copies the bytes at `offset`. Returns whether the frame has them all.
    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> bool;
}

/// Where a filter stands after a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Undecided,
    Accept,
    Reject,
    /// It has read past the frame's end, divided by zero, or met an unknown instruction.
    Fault,
}

/// The registers and the memory of a running filter.
#[derive(Default)]
#[repr(C)]
pub struct Machine {
    /// The index of the next instruction.
    pub pc: u32,
    a: u32,
    x: u32,
    /// Where the bytes of a load arrive.
    loaded: [u8; 4],
    memory: [u32; MEMORY_WORDS],
}

impl Machine {
    /// Runs `instruction`, which is the one at [`Self::pc`].
    #[inline(always)]
    pub fn step(&mut self, instruction: Instruction, input: &mut impl Input) -> Verdict {
        let Instruction { code, k, .. } = instruction;
        self.pc = self.pc.wrapping_add(1);
        let is_defined = match code & CLASS {
            LD | LDX => self.load(instruction, input),
            ST | STX => {
                *self.cell(k) = if code & CLASS == ST { self.a } else { self.x };
                true
            }
            ALU => self.compute(instruction),
            JMP => self.jump(instruction),
            RET => {
                let result = if code & RETURN_A == 0 { k } else { self.a };
                return if result == 0 { Verdict::Reject } else { Verdict::Accept };
            }
            _ => {
                let value = if code & TXA == 0 { self.a } else { self.x };
                (self.a, self.x) = (value, value);
                true
            }
        };
        if is_defined { Verdict::Undecided } else { Verdict::Fault }
    }

    #[inline(always)]
    fn cell(&mut self, index: u32) -> &mut u32 {
        &mut self.memory[core::hint::black_box(index as usize) % MEMORY_WORDS]
    }

    #[inline(always)]
    fn operand(&self, Instruction { code, k, .. }: Instruction) -> u32 {
        if code & SOURCE_X == 0 { k } else { self.x }
    }

    #[inline(always)]
    fn load(&mut self, Instruction { code, k, .. }: Instruction, input: &mut impl Input) -> bool {
        let value = match code & MODE {
            IMM => k,
            MEM => *self.cell(k),
            LEN => input.length(),
            mode @ (ABS | IND | MSH) => {
                let offset = k.saturating_add(if mode == IND { self.x } else { 0 });
                // The three sizes are 4, 2 and 1 bytes.
                let size = 4 >> ((code & SIZE) >> 3);
                let last = core::hint::black_box(size - usize::from(size > 0)) % 4;
                if !input.read(offset, &mut self.loaded[..=last]) {
                    return false;
                }
                let number = u32::from_be_bytes(self.loaded) >> (24 - 8 * last);
                if mode == MSH { 4 * (number & 0xf) } else { number }
            }
            _ => return false,
        };
        if code & CLASS == LD {
            self.a = value;
        } else {
            self.x = value;
        }
        true
    }

    #[inline(always)]
    fn compute(&mut self, instruction: Instruction) -> bool {
        let (a, operand) = (self.a, self.operand(instruction));
        self.a = match instruction.code & OPERATION {
            ADD => a.wrapping_add(operand),
            SUB => a.wrapping_sub(operand),
            MUL => a.wrapping_mul(operand),
            DIV if operand != 0 => a / operand,
            MOD if operand != 0 => a % operand,
            OR => a | operand,
            AND => a & operand,
            XOR => a ^ operand,
            LSH => a.unbounded_shl(operand),
            RSH => a.unbounded_shr(operand),
            NEG => a.wrapping_neg(),
            _ => return false,
        };
        true
    }

    #[inline(always)]
    fn jump(&mut self, instruction: Instruction) -> bool {
        let Instruction { code, jt, jf, k } = instruction;
        let (a, operand) = (self.a, self.operand(instruction));
        let branch = |holds: bool| u32::from(if holds { jt } else { jf });
        // libpcap's `protochain` jumps back, by a distance that wraps around.
        self.pc = self.pc.wrapping_add(match code & OPERATION {
            JA => k,
            JEQ => branch(a == operand),
            JGT => branch(a > operand),
            JGE => branch(a >= operand),
            JSET => branch(a & operand != 0),
            _ => return false,
        });
        true
    }
}
