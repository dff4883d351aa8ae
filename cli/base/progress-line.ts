import { printable } from '../../shared/base/text.ts'

const most = { label: 24, bar: 16 }
const least = { label: 8, bar: 6 }

/** East Asian characters and emoji take two columns. Counting any other so only leaves a column unused. */
const columnsOf = (character: string): number => (character >= '\u2e80' || /[\u1100-\u115f]/.test(character) ? 2 : 1)
const widthOf = (text: string): number => Array.from(text).reduce((sum, character) => sum + columnsOf(character), 0)

function shorten(text: string, columns: number): string {
  if (widthOf(text) <= columns) return text
  let short = ''
  for (const character of text) {
    if (widthOf(short + character) >= columns) break
    short += character
  }
  return `${short}…`
}

/**
 * Returns a progress bar's line for a terminal of that width. The figures matter most, so the bar and then the label shrink
 * to leave `textColumns` for them. That is the most that they have taken, so that the bar does not jump about.
 */
export function progressLine(
  { label, fraction, text, textColumns }: { label: string; fraction: number; text: string; textColumns: number },
  columns: number,
): string {
  // A line that filled the last column would wrap on some terminals.
  const room = columns - 1 - textColumns - 2
  const shown = shorten(printable(label), Math.max(least.label, Math.min(most.label, room - least.bar)))
  const barColumns = Math.min(most.bar, room - widthOf(shown))
  if (barColumns < least.bar) return shorten(text, columns - 1)
  const done = Math.round(Math.min(1, fraction) * barColumns)
  return `${shown} ${'█'.repeat(done)}${'░'.repeat(barColumns - done)} ${text}`
}
