"""Radiona's ULX3S with the LFE5U-25F. Pairs 11 to 17 are left alone: its ESP32 and its ADC share them."""

from amaranth_boards.ulx3s import ULX3S_25F_Platform

from tools.gateware.boards import Board, Pll

BOARD = Board(
    platform=ULX3S_25F_Platform,
    oscillator=25_000_000,
    main_pll=Pll(5, 128, 50),
    bus_pll=Pll(5, 106, 10),
    fifo_bytes=96 * 1024,
    max_fifo_bytes=96 * 1024,
    loader_name="ulx3s",
    pins={
        "usb_clkout": ("gpio_0", "0+"),
        "usb_data": ("gpio_0", "1+ 1- 2+ 2- 3+ 3- 4+ 4-"),
        "usb_rxf_n": ("gpio_0", "5+"),
        "usb_txe_n": ("gpio_0", "5-"),
        "usb_rd_n": ("gpio_0", "6+"),
        "usb_wr_n": ("gpio_0", "6-"),
        "usb_siwu_n": ("gpio_0", "7+"),
        "usb_oe_n": ("gpio_0", "7-"),
        "main_clock": ("gpio_0", "18+"),
        "chip_sync": ("gpio_0", "19+"),
        "dataport_framesync": ("gpio_0", "20+"),
        "dataport_data": ("gpio_0", "20-"),
        "bus_clock": ("gpio_0", "21+"),
        "config_clock": ("gpio_0", "22+"),
        "config_data": ("gpio_0", "23+"),
        "config_answer": ("gpio_0", "23-"),
        "config_select": ("gpio_0", "24+ 24- 25+ 25-"),
        "triggers": ("gpio_0", "26+ 26- 27+ 27-"),
    },
)
