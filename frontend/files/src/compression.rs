//! Compression of whole files.

use std::io::{self, Read, Write};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
    Bzip2,
    Xz,
}

impl Compression {
    /// By its name or its extension, in lower case.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "none" | "uncompressed" => Self::None,
            "gzip" | "gz" => Self::Gzip,
            "zstd" | "zst" => Self::Zstd,
            "bzip2" | "bz2" => Self::Bzip2,
            "xz" => Self::Xz,
            _ => return None,
        })
    }

    pub(crate) fn of_content(start: &[u8]) -> Self {
        match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            // Parallel compressors begin with a frame that is to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..] | [b'B', b'Z', b'h', _, 0x17, ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            _ => Self::None,
        }
    }

    pub(crate) fn reader(self, input: impl Read + Send + 'static) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::None => Box::new(input),
            Self::Gzip => Box::new(Decompressor(flate2::read::MultiGzDecoder::new(input), "gzip")),
            Self::Zstd => Box::new(Decompressor(zstd::Decoder::new(input)?, "zstd")),
            Self::Bzip2 => Box::new(Decompressor(bzip2::read::MultiBzDecoder::new(input), "bzip2")),
            Self::Xz => Box::new(Decompressor(liblzma::read::XzDecoder::new_multi_decoder(input), "xz")),
        })
    }

    pub fn writer<W: Write>(self, out: W) -> io::Result<Compressor<W>> {
        Ok(Compressor(match self {
            Self::None => Encoder::None(out),
            Self::Gzip => Encoder::Gzip(flate2::write::GzEncoder::new(out, Default::default())),
            Self::Zstd => Encoder::Zstd(zstd::Encoder::new(out, 0)?),
            Self::Bzip2 => Encoder::Bzip2(bzip2::write::BzEncoder::new(out, Default::default())),
            Self::Xz => Encoder::Xz(liblzma::write::XzEncoder::new(out, 6)),
        }))
    }
}

/// Says in its errors which compression failed.
struct Decompressor<R>(R, &'static str);

impl<R: Read> Read for Decompressor<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let damaged = |error| format!("its {} data is damaged or cut short ({error})", self.1);
        self.0.read(out).map_err(|error| io::Error::new(error.kind(), damaged(error)))
    }
}

pub struct Compressor<W: Write>(Encoder<W>);

enum Encoder<W: Write> {
    None(W),
    Gzip(flate2::write::GzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
    Bzip2(bzip2::write::BzEncoder<W>),
    Xz(liblzma::write::XzEncoder<W>),
}

impl<W: Write> Compressor<W> {
    pub fn finish(self) -> io::Result<W> {
        match self.0 {
            Encoder::None(out) => Ok(out),
            Encoder::Gzip(encoder) => encoder.finish(),
            Encoder::Zstd(encoder) => encoder.finish(),
            Encoder::Bzip2(encoder) => encoder.finish(),
            Encoder::Xz(encoder) => encoder.finish(),
        }
    }

    fn out(&mut self) -> &mut dyn Write {
        match &mut self.0 {
            Encoder::None(out) => out,
            Encoder::Gzip(encoder) => encoder,
            Encoder::Zstd(encoder) => encoder,
            Encoder::Bzip2(encoder) => encoder,
            Encoder::Xz(encoder) => encoder,
        }
    }
}

impl<W: Write> Write for Compressor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out().flush()
    }
}
