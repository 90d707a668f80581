# Draws lines of "workload, contender, p99 in us, percentage of bandwidth kept" as SVG, with a panel
# for each workload. The points of one contender in a panel are joined.

function text(x, y, anchor, words) {
    gsub(/&/, "\\&amp;", words)
    gsub(/</, "\\&lt;", words)
    printf "<text x=\"%d\" y=\"%d\" text-anchor=\"%s\">%s</text>\n", x, y, anchor, words
}

function x_of(panel, kept) {
    return 70 + panel * PANEL + (kept > 120 ? 120 : kept) / 120 * WIDTH
}

# From 10 us to 100 ms.
function y_of(p99) {
    return TOP + HEIGHT - log((p99 < 10 ? 10 : p99 > 1e5 ? 1e5 : p99) / 10) / log(10000) * HEIGHT
}

function marker(x, y, number) {
    printf "<circle cx=\"%d\" cy=\"%d\" r=\"6\" fill=\"%s\" fill-opacity=\"0.85\" stroke=\"white\"/>\n", x, y, COLOURS[number % 9 + 1]
}

function grid(panel, title,    kept, decade) {
    text(x_of(panel, 60), TOP - 16, "middle", title ": read p99")
    for (kept = 0; kept <= 120; kept += 20) {
        printf "<path d=\"M%d %d v%d\" stroke=\"#e4e4e7\"/>\n", x_of(panel, kept), TOP, HEIGHT
        text(x_of(panel, kept), TOP + HEIGHT + 18, "middle", kept "%")
    }
    for (decade = 10; decade <= 1e5; decade *= 10) {
        printf "<path d=\"M%d %d h%d\" stroke=\"#e4e4e7\"/>\n", x_of(panel, 0), y_of(decade), WIDTH
        text(x_of(panel, 0) - 6, y_of(decade) + 4, "end", decade / 1000 " ms")
    }
    text(x_of(panel, 60), TOP + HEIGHT + 40, "middle", "bulk bandwidth kept")
}

BEGIN {
    FS = "\t"
    PANEL = 420; WIDTH = 330; HEIGHT = 300; TOP = 44
    split("#000000 #999999 #d55e00 #e69f00 #56b4e9 #0072b2 #009e73 #cc79a7 #f0e442", COLOURS, " ")
}

{
    if (!($1 in panel_of)) { panel_of[$1] = panels + 0; titles[panels++] = $1 }
    if (!($2 in number_of)) { number_of[$2] = contenders + 0; names[contenders++] = $2 }
    points[NR] = $0
}

END {
    printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\"", panels * PANEL + 200, TOP + HEIGHT + 60
    print " font-family=\"sans-serif\" font-size=\"13\"><rect width=\"100%\" height=\"100%\" fill=\"white\"/>"
    for (i = 0; i < panels; i++) grid(i, titles[i])
    for (i = 1; i <= NR; i++) {
        split(points[i], point)
        x = x_of(panel_of[point[1]], point[4] + 0)
        y = y_of(point[3] + 0)
        if ((point[1], point[2]) in last)
            printf "<path d=\"M%s L%d %d\" stroke=\"%s\" stroke-width=\"2\"/>\n", last[point[1], point[2]], x, y,
                COLOURS[number_of[point[2]] % 9 + 1]
        last[point[1], point[2]] = int(x) " " int(y)
        marker(x, y, number_of[point[2]])
    }
    for (i = 0; i < contenders; i++) {
        marker(panels * PANEL + 16, TOP + 10 + 22 * i, i)
        text(panels * PANEL + 30, TOP + 14 + 22 * i, "start", names[i])
    }
    print "</svg>"
}
