// Reads what the page embeds: names as JSON, and numbers as one compressed block (see packing.py).

export const contents = JSON.parse(document.getElementById("contents").textContent);
export let block;

export async function readBlock() {
  const decoded = atob(document.getElementById("numbers").textContent);
  const packed = new Uint8Array(decoded.length);
  for (let i = 0; i < decoded.length; i++) packed[i] = decoded.charCodeAt(i);
  const inflater = new DecompressionStream("deflate");
  const writer = inflater.writable.getWriter();
  writer.write(packed);
  writer.close();
  const planes = new Uint8Array(await new Response(inflater.readable).arrayBuffer());
  const count = planes.length / 4;
  const words = new Uint32Array(count);
  for (let i = 0; i < count; i++) {
    words[i] = planes[i] | (planes[count + i] << 8) | (planes[2 * count + i] << 16) | (planes[3 * count + i] << 24);
  }
  block = new Float32Array(words.buffer);
}

export function numbers([start, length]) {
  return block.subarray(start, start + length);
}

// One series of a packed table, as rows of a time and its values.
export function rowsOf(table, series) {
  if (!table) return [];
  const starts = numbers(table.starts);
  const times = numbers(table.times);
  const columns = table.columns.map(numbers);
  const rows = [];
  for (let row = starts[series]; row < starts[series + 1]; row++) {
    rows.push({ time: times[row], values: columns.map((column) => column[row]) });
  }
  return rows;
}
