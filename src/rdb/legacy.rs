//! Reads ziplists and zipmaps, the encodings that came before the listpack, into packed sequences.
//! Malformed input gives `None`.

use crate::collections::packed::{Element, Packed};

const END: u8 = 255;
/// A length byte with this value means that the real length follows in four bytes.
const LONG: u8 = 254;

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// Reads a length of one byte, or of five if the first is [`LONG`].
fn short_or_long(bytes: &mut &[u8]) -> Option<usize> {
    match take(bytes)? {
        [END] => None,
        [LONG] => Some(u32::from_le_bytes(take(bytes)?) as usize),
        [short] => Some(short.into()),
    }
}

/// Reads a ziplist: `total size | tail offset | count | (previous size | element) ... | end`.
pub fn from_ziplist(ziplist: &[u8]) -> Option<Packed<Vec<u8>>> {
    let mut rest = ziplist;
    let mut packed = Packed::new(Vec::new());
    let size = take(&mut rest)?;
    let _tail = take::<4>(&mut rest)?;
    let count = u16::from_le_bytes(take(&mut rest)?);
    while rest != [END] {
        short_or_long(&mut rest)?;
        packed.push(&[ziplist_element(&mut rest)?]);
    }
    let is_counted = count == u16::MAX || usize::from(count) == packed.len();
    (is_counted && u32::from_le_bytes(size) as usize == ziplist.len()).then_some(packed)
}

fn ziplist_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [first] = take(rest)?;
    let len = match first {
        0x00..0x40 => first.into(),
        0x40..0x80 => u16::from_be_bytes([first & 0x3f, take::<1>(rest)?[0]]).into(),
        0x80..0xc0 => u32::from_be_bytes(take(rest)?) as usize,
        _ => {
            return Some(Element::Int(match first {
                0xfe => i8::from_le_bytes(take(rest)?).into(),
                0xc0 => i16::from_le_bytes(take(rest)?).into(),
                0xf0 => take(rest)
                    .map(|[low, middle, high]| i32::from_le_bytes([0, low, middle, high]) >> 8)?
                    .into(),
                0xd0 => i32::from_le_bytes(take(rest)?).into(),
                0xe0 => i64::from_le_bytes(take(rest)?),
                0xf1..=0xfd => (first - 0xf1).into(),
                _ => return None,
            }));
        }
    };
    rest.split_off(..len).map(Element::new)
}

/// Reads a zipmap: `count | (length | field | length | padding size | value | padding) ... | end`.
pub fn from_zipmap(zipmap: &[u8]) -> Option<Packed<Vec<u8>>> {
    let mut rest = zipmap.get(1..)?;
    let mut packed = Packed::new(Vec::new());
    while rest != [END] {
        let field_len = short_or_long(&mut rest)?;
        let field = rest.split_off(..field_len)?;
        let value_len = short_or_long(&mut rest)?;
        let [padding] = take(&mut rest)?;
        let value = &rest.split_off(..value_len + usize::from(padding))?[..value_len];
        packed.push(&[field, value].map(Element::new));
    }
    Some(packed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(packed: Option<Packed<Vec<u8>>>) -> Option<Vec<String>> {
        Some(
            packed?
                .view()
                .iter()
                .map(|element| String::from_utf8_lossy(&element.text()).into_owned())
                .collect(),
        )
    }

    #[test]
    fn a_ziplist_reads_whole_or_not_at_all() {
        let ziplist =
            b"\x1b\0\0\0\x15\0\0\0\x04\0\0\x02hi\x04\xfd\x02\xf0\xfe\xff\xff\x05\xc0\x00\x80\xff";
        assert_eq!(
            texts(from_ziplist(ziplist)),
            None,
            "its stated size is one too many"
        );
        let ziplist = [b"\x1a", &ziplist[1..]].concat();
        assert_eq!(
            texts(from_ziplist(&ziplist)).unwrap(),
            ["hi", "12", "-2", "-32768"]
        );
        assert!((0..ziplist.len()).all(|len| from_ziplist(&ziplist[..len]).is_none()));
    }

    #[test]
    fn a_zipmap_skips_its_padding() {
        let zipmap = b"\x02\x01a\x01\x02x..\x01b\x02\x0012\xff";
        assert_eq!(texts(from_zipmap(zipmap)).unwrap(), ["a", "x", "b", "12"]);
        assert!((0..zipmap.len()).all(|len| from_zipmap(&zipmap[..len]).is_none()));
    }
}
