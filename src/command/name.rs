//! Comparing a command's name in any letter case, as one number rather than byte by byte.
//!
//! The first four and the last four bytes of a name are loaded into one `u64`. An ASCII letter's
//! two cases differ in one bit, so setting that bit in each letter folds the case of the whole
//! number at once. Only a name of more than eight bytes needs its middle compared as well.

const CASE_BITS: u64 = u64::from_ne_bytes([0x20; 8]);

/// A name as a client wrote it.
#[derive(Clone, Copy)]
pub struct Spelling<'a> {
    bytes: &'a [u8],
    /// The first four and last four bytes, which overlap in a short name. A name of fewer than four
    /// bytes is packed whole.
    ends: u64,
}

impl<'a> Spelling<'a> {
    #[inline(always)]
    pub fn of(bytes: &'a [u8]) -> Self {
        let ends = match (bytes.first_chunk(), bytes.last_chunk(), bytes) {
            (Some(&start), Some(&end), _) => {
                u64::from(u32::from_le_bytes(start)) | u64::from(u32::from_le_bytes(end)) << 32
            }
            (.., &[first, .., last]) => u32::from_le_bytes([first, bytes[1], last, 0]).into(),
            _ => bytes.first().map_or(0, |&only| only.into()),
        };
        Self { bytes, ends }
    }

    /// A hash of `bits` bits that ignores letter case.
    #[inline(always)]
    pub fn hash(self, bits: u32) -> usize {
        ((self.ends | CASE_BITS).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - bits)) as usize
    }
}

/// A name as the table has it, in lower case.
pub struct Name {
    lower: Spelling<'static>,
    /// The case bit of each letter in `ends`. Other bytes, such as `_`, have none and must match
    /// exactly.
    case_bits: u64,
}

impl Name {
    pub fn new(name: &'static str) -> Self {
        let lower = Spelling::of(name.as_bytes());
        Self {
            lower,
            case_bits: lower.ends ^ Spelling::of(name.to_ascii_uppercase().as_bytes()).ends,
        }
    }

    #[inline(always)]
    pub fn matches(&self, Spelling { bytes, ends }: Spelling) -> bool {
        ends | self.case_bits == self.lower.ends
            && bytes.len() == self.lower.bytes.len()
            && (bytes.len() <= 8 || bytes.eq_ignore_ascii_case(self.lower.bytes))
    }
}

#[test]
fn only_the_case_of_letters_may_differ() {
    for name in [
        "x",
        "id",
        "get",
        "hset",
        "sort_ro",
        "no-evict",
        "georadius_ro",
    ] {
        for (at, byte) in (0..name.len()).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
            let mut given = name.as_bytes().to_vec();
            given[at] = byte;
            assert_eq!(
                Name::new(name).matches(Spelling::of(&given)),
                given.eq_ignore_ascii_case(name.as_bytes())
            );
        }
        assert!(!Name::new(name).matches(Spelling::of(name.repeat(2).as_bytes())));
    }
}
