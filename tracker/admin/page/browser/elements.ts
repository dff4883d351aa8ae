/** A string always becomes a text node, and is never parsed as markup. */
export type Content = string | Node

export function element(tag: string, className: string, ...children: Content[]): HTMLElement {
  const made = Object.assign(document.createElement(tag), { className })
  made.append(...children)
  return made
}

export function byId(id: string): HTMLElement {
  return document.getElementById(id) as HTMLElement
}

/** Builds a table. A heading that ends in `#` marks a column of numbers, which is right-aligned. */
export function table(headings: string[], rows: Content[][], whenEmpty: string): HTMLElement {
  if (rows.length === 0) return element('p', 'faint', whenEmpty)
  const row = (tag: string, cells: Content[]): HTMLElement =>
    element(
      'tr',
      '',
      ...cells.map((cell, column) => {
        const made = element(tag, headings[column]?.endsWith('#') ? 'number' : '', cell)
        // Long text may be truncated, so the tooltip shows all of it.
        if (typeof cell === 'string' && cell.length > 24) made.title = cell
        return made
      }),
    )
  const head = row(
    'th',
    headings.map((heading) => heading.replace('#', '')),
  )
  return element(
    'table',
    '',
    element('thead', '', head),
    element('tbody', '', ...rows.map((cells) => row('td', cells))),
  )
}

export function meter(share: number, label: string): HTMLElement {
  const bar = element('span', 'peers')
  bar.style.width = `${Math.min(100, 100 * share || 0)}%`
  return element('span', '', element('span', 'meter', bar), label)
}

export function size(bytes: number): string {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return power === 0 ? `${Math.round(bytes)} B` : `${(bytes / 1024 ** power).toFixed(1)} ${'KMGTP'.charAt(power - 1)}iB`
}

export function ago(durationMs: number): string {
  const units = [
    ['d', 86_400_000],
    ['h', 3_600_000],
    ['min', 60_000],
  ] as const
  const [unit, unitMs] = units.find(([, ms]) => durationMs >= ms) ?? ['s', 1000]
  return `${Math.max(0, Math.floor(durationMs / unitMs))} ${unit} ago`
}
