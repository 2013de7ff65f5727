use osd_tests::programs::noise;

use super::filter;

/// The textbook convolution.
fn edges(pixels: &[u8], width: usize, height: usize) -> Vec<u8> {
    const KERNEL: [[i32; 3]; 3] = [[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]];
    let mut edges = vec![0; pixels.len()];
    for (y, x) in (1..height - 1).flat_map(|y| (1..width - 1).map(move |x| (y, x))) {
        let (mut gx, mut gy) = (0, 0);
        for (row, column) in (0..9).map(|index| (index / 3, index % 3)) {
            let pixel = i32::from(pixels[(y + row - 1) * width + x + column - 1]);
            gx += KERNEL[row][column] * pixel;
            gy += KERNEL[column][row] * pixel;
        }
        edges[y * width + x] = u8::try_from(gx.abs() + gy.abs()).unwrap_or(255);
    }
    edges
}

#[test]
fn edges_equal_the_convolution() {
    let (mut images, mut grey, mut bits) = (Vec::new(), Vec::new(), Vec::new());
    for (width, height) in [(1, 1), (5, 2), (2, 5), (3, 3), (8, 4), (301, 250), (1, 4)] {
        let pixels: Vec<_> = noise(3, width * height).iter().map(|pixel| pixel % 90).collect();
        images.extend(format!("P5\r\n# by hand, 1 2\n{width}\t{height} 255\n").bytes());
        images.extend(&pixels);
        let edges = edges(&pixels, width, height);
        grey.extend(format!("P5\n{width} {height}\n255\n").bytes().chain(edges.clone()));
        bits.extend(format!("P4\n{width} {height}\n").bytes());
        for row in edges.chunks(width) {
            let mut packed = vec![0; width.div_ceil(8)];
            (0..width).filter(|x| row[*x] >= 100).for_each(|x| packed[x / 8] |= 0x80 >> (x % 8));
            bits.extend(packed);
        }
    }
    assert!(filter("sobel", "", &images).unwrap() == grey);
    images.push(b'\n');
    assert!(filter("sobel", "threshold=100", &images).unwrap() == bits);
}

#[test]
fn what_is_no_image_is_named() {
    for (input, reason) in [
        ("P2 1 1 255 0", "image 1: not a binary PGM (P5)"),
        ("P5 1 1 255 xP5 2 2 255 xxx", "image 2: cut short"),
        ("P5 1 1 65535 xx", "image 1: not 8 bits a pixel"),
        ("P5 0 1 255 ", "image 1: no pixels"),
        ("P5 65537 1 255 ", "image 1: wider than 65536"),
        ("P5 1 99999999999 255 ", "image 1: too large"),
        ("P5 2 1 255\r\nxx", "image 1: CRLF before the pixels"),
    ] {
        assert_eq!(filter("sobel", "", input).unwrap_err(), reason);
    }
}
