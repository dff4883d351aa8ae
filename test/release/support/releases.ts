/** The full hash of each released commit. Every test in this suite runs once for each. */
export const releasedCommits = ['79a3e9a9a21c2242610597fa07465340b73866a3']
