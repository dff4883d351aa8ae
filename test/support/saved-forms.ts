/** A text as editors and shells really save it: pairs of a name and the bytes. */
export function savedForms(text) {
  const crlf = text.replaceAll('\n', '\r\n')
  return Object.entries({
    clean: Buffer.from(text),
    'byte-order mark': Buffer.from(`\ufeff${text}`),
    CRLF: Buffer.from(crlf),
    CR: Buffer.from(text.replaceAll('\n', '\r')),
    'no last newline': Buffer.from(text.trimEnd()),
    'blank lines': Buffer.from(`\n \n${text.replaceAll('\n', '\n\n')}`),
    'UTF-16LE': Buffer.from(`\ufeff${crlf}`, 'utf16le'),
    'UTF-16BE': Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
    'UTF-16LE with no mark': Buffer.from(text, 'utf16le'),
  })
}
