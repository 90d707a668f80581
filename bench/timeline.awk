# Draws lines of "contender, second, latency in ms" as SVG: a dot for each request, and a panel for
# each contender. Give the job's name as `job`.

function text(x, y, anchor, words) {
    gsub(/&/, "\\&amp;", words)
    gsub(/</, "\\&lt;", words)
    printf "<text x=\"%d\" y=\"%d\" text-anchor=\"%s\">%s</text>\n", x, y, anchor, words
}

function x_of(panel, second) {
    return 80 + panel * PANEL + (second < 0 ? 0 : second) / longest * WIDTH
}

# From 100 us to 10 s.
function y_of(ms) {
    return TOP + HEIGHT - log((ms < 0.1 ? 0.1 : ms > 1e4 ? 1e4 : ms) / 0.1) / log(1e5) * HEIGHT
}

function grid(panel, title,    decade, second) {
    text(x_of(panel, longest / 2), TOP - 16, "middle", title)
    for (decade = 0.1; decade < 2e4; decade *= 10) {
        printf "<path d=\"M%d %d h%d\" stroke=\"#e4e4e7\"/>\n", x_of(panel, 0), y_of(decade), WIDTH
        if (panel == 0) text(x_of(panel, 0) - 6, y_of(decade) + 4, "end", decade " ms")
    }
    for (second = 0; second <= longest; second += int(longest / 6) + 1)
        text(x_of(panel, second), TOP + HEIGHT + 18, "middle", second " s")
}

BEGIN {
    FS = "\t"
    PANEL = 330; WIDTH = 300; HEIGHT = 280; TOP = 44; longest = 1
    panel_of["idle"] = 0; panel_of["unwrapped"] = 1; panel_of["nice"] = 2
    split("#666666 #d55e00 #0072b2", COLOURS, " ")
}

{
    points[NR] = $0
    if ($2 > longest) longest = $2
}

END {
    printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\"", 3 * PANEL + 70, TOP + HEIGHT + 36
    print " font-family=\"sans-serif\" font-size=\"13\"><rect width=\"100%\" height=\"100%\" fill=\"white\"/>"
    grid(0, "PostgreSQL commits on an idle disk")
    grid(1, "beside " job)
    grid(2, "beside " job " under rwsched nice")
    for (i = 1; i <= NR; i++) {
        split(points[i], point)
        panel = panel_of[point[1]]
        printf "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"1.5\" fill=\"%s\"/>\n", x_of(panel, point[2] + 0), y_of(point[3] + 0), COLOURS[panel + 1]
    }
    print "</svg>"
}
