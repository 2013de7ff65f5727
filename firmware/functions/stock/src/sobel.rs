use osd_function::{Filter, Function, Parameters, Result, Vec, format, reject};

const MAX_WIDTH: usize = 1 << 16;

/// Finds the edges in binary PGM images, which may follow one another.
///
/// Each becomes a PGM image of `|Gx| + |Gy|`, capped at 255 and 0 at the border, or with a
/// threshold a PBM image, whose set bits are the pixels that reach it.
pub struct Sobel {
    threshold: Option<u8>,
    /// Counted from 1.
    image: u64,
    header: Header,
    rows_done: usize,
    /// Two whole rows, and the one that is arriving.
    rows: [Vec<u8>; 3],
    edges: Vec<u8>,
}

/// `P5`, then width, height and greatest value, read byte by byte.
#[derive(Default)]
struct Header {
    magic: usize,
    numbers: [usize; 3],
    numbers_done: usize,
    in_number: bool,
    in_comment: bool,
}

impl Header {
    fn is_whole(&self) -> bool {
        self.numbers_done == self.numbers.len()
    }

    fn push(&mut self, byte: u8) -> core::result::Result<(), &'static str> {
        self.in_comment = (self.in_comment || byte == b'#') && !matches!(byte, b'\n' | b'\r');
        match byte {
            _ if self.in_comment => {}
            _ if b"P5".get(self.magic) == Some(&byte) => self.magic += 1,
            b'0'..=b'9' if self.magic == 2 => {
                let number = &mut self.numbers[self.numbers_done];
                let longer = u32::try_from(*number as u64 * 10 + u64::from(byte - b'0'));
                *number = longer.map_err(|_| "too large")? as usize;
                self.in_number = true;
            }
            _ if byte.is_ascii_whitespace() && self.magic != 1 => {
                self.numbers_done += usize::from(core::mem::take(&mut self.in_number));
            }
            _ => return Err("not a binary PGM (P5)"),
        }
        match self.numbers {
            _ if !self.is_whole() => Ok(()),
            [0, ..] | [_, 0, _] => Err("no pixels"),
            [width, ..] if width > MAX_WIDTH => Err("wider than 65536"),
            // One byte ends the header. An LF after it would shift every pixel.
            _ if byte == b'\r' => Err("CRLF before the pixels"),
            [.., 1..=255] => Ok(()),
            _ => Err("not 8 bits a pixel"),
        }
    }
}

impl Function for Sobel {
    fn new(parameters: &mut Parameters) -> Result<Self> {
        let threshold = parameters.optional::<core::num::NonZeroU8>("threshold");
        Ok(Self {
            threshold: threshold.map_err(|_| "threshold is from 1 to 255")?.map(u8::from),
            image: 1,
            header: Header::default(),
            rows_done: 0,
            rows: Default::default(),
            edges: Vec::new(),
        })
    }
}

impl Sobel {
    fn end_row(&mut self, output: &mut Vec<u8>) {
        let [width, height, _] = self.header.numbers;
        self.rows_done += 1;
        if self.rows_done == 1 {
            let (magic, greatest) = if self.threshold.is_some() { (4, "") } else { (5, "255\n") };
            output.extend(format!("P{magic}\n{width} {height}\n{greatest}").bytes());
        }
        if self.rows_done >= 3 {
            gradients(&self.rows, &mut self.edges);
            self.write_edges(output);
        }
        if self.rows_done == 1 || self.rows_done == height {
            self.edges.clear();
            self.edges.resize(width, 0);
            self.write_edges(output);
        }
        self.rows.rotate_left(1);
        self.rows[2].clear();
        if self.rows_done == height {
            (self.image, self.header, self.rows_done) = (self.image + 1, Header::default(), 0);
        }
    }

    fn write_edges(&self, output: &mut Vec<u8>) {
        let Some(threshold) = self.threshold else { return output.extend_from_slice(&self.edges) };
        output.extend(self.edges.chunks(8).map(|edges| {
            let bits = edges.iter().fold(0, |bits, edge| bits << 1 | u8::from(*edge >= threshold));
            bits << (8 - edges.len())
        }));
    }
}

/// Fills all of `edges` but its ends, for the middle row.
fn gradients([above, middle, below]: &[Vec<u8>; 3], edges: &mut [u8]) {
    let windows = above.windows(3).zip(middle.windows(3)).zip(below.windows(3));
    for (edge, ((above, middle), below)) in edges[1..].iter_mut().zip(windows) {
        let weigh = |a: u8, b: u8, c: u8| i32::from(a) + 2 * i32::from(b) + i32::from(c);
        let across = weigh(above[2], middle[2], below[2]) - weigh(above[0], middle[0], below[0]);
        let down = weigh(below[0], below[1], below[2]) - weigh(above[0], above[1], above[2]);
        *edge = (across.abs() + down.abs()).min(255) as u8;
    }
}

impl Filter for Sobel {
    fn filter(&mut self, mut input: &[u8], output: &mut Vec<u8>) -> Result {
        while let [byte, rest @ ..] = input {
            if !self.header.is_whole() {
                self.header.push(*byte).map_err(|why| format!("image {}: {why}", self.image))?;
                input = rest;
                continue;
            }
            let missing = self.header.numbers[0] - self.rows[2].len();
            let (pixels, rest) = input.split_at(missing.min(input.len()));
            self.rows[2].extend_from_slice(pixels);
            if pixels.len() == missing {
                self.end_row(output);
            }
            input = rest;
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<u8>) -> Result {
        if self.header.magic > 0 {
            reject!("image {}: cut short", self.image);
        }
        Ok(())
    }
}
