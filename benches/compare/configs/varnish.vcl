vcl 4.1;

# The built-in rules do the rest: they obey Cache-Control, stream misses and serve ranges.
backend origin {
    .host = "127.0.0.1";
    .port = "@ORIGIN_PORT@";
}
