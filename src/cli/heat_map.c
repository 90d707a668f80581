/* Read latency over read IOPS and write bandwidth, as SVG. */
#include "cli/formats.h"
#include "report/report.h"

#include <limits.h>

enum {
    CELL_WIDTH = 72,
    CELL_HEIGHT = 48,
    LEFT = 120,
    TOP = 76,
    WIDTH = MAP_CELLS * CELL_WIDTH,
    HEIGHT = MAP_CELLS * CELL_HEIGHT,
    MARGIN = 40,
    FOOTER = 110,
};

#define OVERLOAD_COLOUR "#d4d4d8"
#define BOUNDARY_STYLE "stroke=\"#1d4ed8\" stroke-width=\"2.5\" stroke-dasharray=\"8 5\""

static void write_text(FILE *file, int x, int y, const char *attributes, const char *string)
{
    struct text printable = TEXT_OF_SIZE(4 * PATH_MAX);

    text_add_printable(&printable, string);
    (void)fprintf(file, "<text x=\"%d\" y=\"%d\" %s>", x, y, attributes);
    for (const char *letter = printable.data; *letter != '\0'; letter++) {
        /* XML has no way to write U+FFFE or U+FFFF. */
        if (strncmp(letter, "\xef\xbf\xbe", 3) == 0 || strncmp(letter, "\xef\xbf\xbf", 3) == 0)
            letter += 2;
        else if (strchr("<>&", *letter) != NULL)
            (void)fprintf(file, "&#%d;", *letter);
        else
            (void)fputc(*letter, file);
    }
    (void)fputs("</text>\n", file);
}

/* One shade for each doubling from the quickest cell. */
static void write_cell(FILE *file, int x, int y, uint64_t latency, uint64_t quickest)
{
    static const char *const shades[] = {"#fff7d6", "#fee39a", "#fdbf62", "#f58f3b",
                                         "#d9541e", "#a5290f", "#621206"};
    const size_t first_dark_shade = 4;
    size_t shade = 0;

    while (shade + 1 < ARRAY_LENGTH(shades) && latency / 2 >> shade >= quickest)
        shade++;
    (void)fprintf(
        file, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\" stroke=\"white\"/>\n",
        x, y, CELL_WIDTH, CELL_HEIGHT, latency == NEVER ? OVERLOAD_COLOUR : shades[shade]);
    if (latency != NEVER)
        write_text(file, x + CELL_WIDTH / 2, y + CELL_HEIGHT / 2 + 4,
                   shade >= first_dark_shade ? "text-anchor=\"middle\" fill=\"white\""
                                             : "text-anchor=\"middle\"",
                   figure_of_time(latency).text);
}

static void write_axes(FILE *file, const struct disk_model *model)
{
    for (int i = 0; i <= MAP_CELLS; i += 2) {
        char buffer[32];

        write_text(file, LEFT + i * CELL_WIDTH, TOP + HEIGHT + 18, "text-anchor=\"middle\"",
                   figure_of_number(model->iops[DIR_READ] * (uint64_t)i / MAP_CELLS).text);
        TEXT_JOIN(buffer,
                  figure_of_size(model->bandwidth[DIR_WRITE] * (uint64_t)i / MAP_CELLS).text, "/s");
        write_text(file, LEFT - 8, TOP + HEIGHT - i * CELL_HEIGHT + 4, "text-anchor=\"end\"",
                   buffer);
    }
    write_text(file, LEFT + WIDTH / 2, TOP + HEIGHT + 42, "text-anchor=\"middle\"",
               "random 4 KiB reads a second");
    write_text(file, -(TOP + HEIGHT / 2), 24, "text-anchor=\"middle\" transform=\"rotate(-90)\"",
               "sequential 128 KiB writes");
}

/* Where the two loads' costs sum to one second a second. */
static void write_boundary(FILE *file, const struct disk_model *model)
{
    const double reads = 1 / (1 + (double)MAP_READ_BLOCK * (double)model->iops[DIR_READ] /
                                      (double)model->bandwidth[DIR_READ]);
    const double writes = 1 / (1 + (double)model->bandwidth[DIR_WRITE] / (double)MAP_WRITE_BLOCK /
                                       (double)model->iops[DIR_WRITE]);
    const int legend = TOP + HEIGHT + 76;

    (void)fprintf(file, "<path d=\"M%d %d L%d %d M%d %d h40\" fill=\"none\" " BOUNDARY_STYLE "/>\n",
                  LEFT, TOP + HEIGHT - (int)(writes * HEIGHT), LEFT + (int)(reads * WIDTH),
                  TOP + HEIGHT, LEFT, legend);
    write_text(file, LEFT + 48, legend + 4, "", "the most that the model allows");
    (void)fprintf(
        file, "<rect x=\"%d\" y=\"%d\" width=\"24\" height=\"16\" fill=\"" OVERLOAD_COLOUR "\"/>\n",
        LEFT + WIDTH / 2, legend - 8);
    write_text(file, LEFT + WIDTH / 2 + 32, legend + 4, "", "the disk could not keep up");
}

void heat_map_write(FILE *file, const struct heat_map *map)
{
    uint64_t quickest = NEVER;

    for (size_t i = 0; i < (size_t)MAP_CELLS * MAP_CELLS; i++)
        quickest = min_u64(quickest, map->read_p99[i / MAP_CELLS][i % MAP_CELLS]);
    (void)fprintf(file,
                  "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
                  "font-family=\"sans-serif\" font-size=\"13\">\n"
                  "<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n",
                  LEFT + WIDTH + MARGIN, TOP + HEIGHT + FOOTER);
    write_text(file, LEFT, 32, "font-size=\"18\"",
               "Read latency (p99) beside writes, with no scheduler");
    write_text(file, LEFT, 54, "fill=\"#52525b\"", map->directory);
    for (int row = 0; row < MAP_CELLS; row++) {
        for (int column = 0; column < MAP_CELLS; column++)
            write_cell(file, LEFT + column * CELL_WIDTH, TOP + HEIGHT - (row + 1) * CELL_HEIGHT,
                       map->read_p99[row][column], quickest);
    }
    write_axes(file, &map->model);
    write_boundary(file, &map->model);
    (void)fputs("</svg>\n", file);
}
