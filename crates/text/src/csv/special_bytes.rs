//! A bitmap of the bytes in a text that may mean something to the CSV splitter, so that its fast
//! path can jump from one to the next.
//!
//! ```text
//! text   12,"New York",9.5\n
//! bits   001100010000110001
//! ```

/// One bit for each byte of a text, which is set for delimiters, quotes, backslashes, spaces and
/// control characters. Byte `i` has bit `i % 64` of word `i / 64`.
#[derive(Default)]
pub(super) struct SpecialBytes(Vec<u64>);

impl SpecialBytes {
    /// Replaces the bitmap with that of `text`.
    pub fn find(&mut self, text: &[u8], delimiter: u8, quote: u8) {
        // A word is made in two steps without branches, which the compiler turns into vector
        // instructions: first a flag byte for each byte of text, and then a bit for each flag.
        let word = |bytes: &[u8; 64]| {
            let mut flags = [0; 64];
            for (flag, &byte) in flags.iter_mut().zip(bytes) {
                *flag = u8::from(
                    (byte <= b' ') | (byte == delimiter) | (byte == quote) | (byte == b'\\'),
                );
            }
            // The product gathers the lowest bit of each byte in the highest byte.
            let gather = |flags: &[u8; 8]| {
                u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56
            };
            (flags.as_chunks().0.iter().rev()).fold(0, |word, flags| word << 8 | gather(flags))
        };
        let (whole, rest) = text.as_chunks();
        let mut last = [0; 64];
        last[..rest.len()].copy_from_slice(rest);
        self.0.clear();
        self.0.extend(whole.iter().map(word));
        // The last word is pushed even if it is empty, so that `from` may start at the text's end.
        // The mask clears the bits of the zeros that pad it.
        self.0.push(word(&last) & ((1 << rest.len()) - 1));
    }

    /// Returns the offsets of the special bytes from `at` on. `at` must be at most the length of
    /// the text.
    #[inline]
    pub fn from(&self, at: usize) -> impl Iterator<Item = usize> {
        let mut index = at / 64;
        let mut word = self.0[index] & (u64::MAX << (at % 64));
        std::iter::from_fn(move || {
            while word == 0 {
                index += 1;
                word = *self.0.get(index)?;
            }
            let bit = word.trailing_zeros() as usize;
            word &= word - 1;
            Some(64 * index + bit)
        })
    }
}

#[test]
fn special_bytes_are_where_a_plain_search_finds_them() {
    let all: Vec<u8> = (0..=255).chain(*b"a;;b'\n").collect();
    let mut special_bytes = SpecialBytes::default();
    for length in [0, 1, 63, 64, 65, 256, all.len()] {
        let text = &all[all.len() - length..];
        special_bytes.find(text, b';', b'\'');
        for start in 0..=length {
            let plain =
                (start..length).filter(|&at| text[at] <= b' ' || b";'\\".contains(&text[at]));
            assert!(special_bytes.from(start).eq(plain), "{length} {start}");
        }
    }
}
