const token = /[ \t\r\n]*([[\]{}:,"]|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null|)/y
const plainText = /[ !#-[\]-\uffff]*/y
const escape = /\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})/y

/** Returns the offset of the first thing that JSON's grammar does not allow. It recurses, so nesting must be bounded. */
function firstFault(text: string): number {
  let [start, end] = [0, 0]
  const next = (): string => {
    token.lastIndex = end
    const found = token.exec(text)?.[1] ?? ''
    ;[start, end] = [token.lastIndex - found.length, token.lastIndex]
    return found
  }
  const restOfString = (): boolean => {
    for (;;) {
      plainText.lastIndex = end
      plainText.test(text)
      start = escape.lastIndex = plainText.lastIndex
      if (!escape.test(text)) break
      end = escape.lastIndex
    }
    end = start + 1
    return text[start] === '"'
  }
  const member = (first: string): boolean => first === '"' && restOfString() && next() === ':' && value(next())
  const list = (item: (first: string) => boolean, closing: string): boolean => {
    let found = next()
    if (found === closing) return true
    for (; item(found); found = next()) if ((found = next()) !== ',') return found === closing
    return false
  }
  function value(first: string): boolean {
    if (first === '{') return list(member, '}')
    if (first === '[') return list(value, ']')
    return first === '"' ? restOfString() : /^[-\w]/.test(first)
  }
  if (value(next())) next()
  return start
}

/**
 * Says where a text that `JSON.parse` has refused goes wrong, as "line 3, column 7". Node's own message has no position for
 * many faults, and its form differs between releases.
 */
export function positionOfJsonFault(text: string): string {
  const offset = firstFault(text)
  const lineEnd = /\r\n?|\n/g
  let [line, lineStart] = [1, 0]
  for (; lineEnd.test(text) && lineEnd.lastIndex <= offset; line++) lineStart = lineEnd.lastIndex
  return `line ${line}, column ${offset - lineStart + 1}`
}
