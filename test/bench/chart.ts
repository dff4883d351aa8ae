const [width, labelWidth, panelWidth, rowHeight, top] = [820, 230, 290, 30, 64]

/** The herd's results as two panels of bars, in SVG. Each of `bars` has a `name`, a `ratio` and `copies`. */
export function drawChart(bars) {
  const height = top + bars.length * rowHeight + 16
  const panel = (left, title, figure) => {
    const scale = (panelWidth - 60) / Math.max(...bars.map((bar) => bar[figure]))
    const rows = bars.map((bar, row) => {
      const [y, length] = [top + row * rowHeight, bar[figure] * scale]
      const colour = bar.name.startsWith('peercache') ? '#1f6feb' : '#8c959f'
      return `<rect x="${left}" y="${y}" width="${length.toFixed(1)}" height="20" fill="${colour}"/>
        <text x="${(left + length + 6).toFixed(1)}" y="${y + 15}">${bar[figure].toFixed(2)}</text>`
    })
    return `<text x="${left}" y="${top - 10}" fill="#57606a">${title}</text>${rows.join('')}`
  }
  const labels = bars.map(
    ({ name }, row) =>
      `<text x="${labelWidth - 10}" y="${top + row * rowHeight + 15}" text-anchor="end">${name}</text>`,
  )
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="13">
    <rect width="100%" height="100%" fill="white"/>
    <text x="12" y="24" font-size="15" font-weight="bold">64 MiB to 16 clients at once, on 40 Mbit/s links (less is better)</text>
    ${labels.join('')}
    ${panel(labelWidth, "Last client's time, over one client's alone", 'ratio')}
    ${panel(labelWidth + panelWidth, 'Copies sent by the server', 'copies')}
  </svg>`
  return `${svg.replace(/>\s*</g, '>\n<')}\n`
}
